use super::*;
use crate::daemon::interfaces::tests::{core, settle};
use crate::daemon::samples::config;
use crate::daemon::simulation::Routes;
use crate::netlink::samples::{set_running, tables};
use crate::netlink::{Route, RouteHop};
use crate::proto::time::SECOND;
use crate::wire::ethernet::Mac;
use crate::wire::mpls::Label;

const FAR: [u8; 4] = [10, 255, 0, 2];
/// The gateways are on `eth0`, on `bond0`, and on `eth0` again.
const GATEWAYS: [(u32, u8); 3] = [(1, 11), (3, 12), (1, 13)];

pub struct Rig {
    pub paths: Paths,
    pub interfaces: Interfaces,
    tables: Tables,
    routes: Rc<Routes>,
}

impl Rig {
    pub fn new() -> Self {
        let (tables, routes) = (tables(), Rc::new(Routes::default()));
        let interfaces = core(&["eth0", "eth0.10", "bond0", "member0"], &tables);
        Self { paths: Paths::new(routes.clone()), interfaces, tables, routes }
    }

    pub fn acquire(&mut self, config: &config::Session) -> PathId {
        let id = self.paths.acquire(Key::of(config, &self.interfaces).unwrap(), Some(Instant(0)));
        self.poll(0);
        id
    }

    fn routed(interface: Option<&str>) -> (Self, PathId) {
        let (mut rig, config) = (Self::new(), config(0, "remote_address = '10.255.0.2' # routed"));
        let mut routed = Routed::of(&config).unwrap();
        routed.far_pe.interface = interface.map(Into::into);
        let id = rig.paths.acquire(Key::Routed(routed.into()), Some(Instant(0)));
        (rig, id)
    }

    fn poll(&mut self, second: u64) -> Vec<Change> {
        let (now, interfaces) = (Instant(second * SECOND), &self.interfaces);
        self.paths
            .poll(100, &mut Sources { now, tables: &mut self.tables, interfaces, listed_core: &[] })
    }

    pub fn answer(&mut self, hop: Hop, last_byte: u8) {
        self.tables.remember(hop, Mac([last_byte; 6]));
        self.paths.handle_neighbour(hop);
    }

    fn answer_as(&mut self, gateway: usize) {
        let (ifindex, host) = GATEWAYS[gateway];
        self.answer((ifindex, [192, 0, 2, host].into()), host);
    }

    /// Returns the last byte of each bucket's next hop, when the route has these gateways.
    fn route(&mut self, id: PathId, second: u64, gateways: &[usize]) -> Result<Vec<u8>, Fault> {
        let hop = |&gateway: &usize| {
            let ((ifindex, host), labels) = (GATEWAYS[gateway], vec![Label::new(17).unwrap()]);
            RouteHop {
                ifindex,
                gateway: Some([192, 0, 2, host].into()),
                labels,
                ..RouteHop::default()
            }
        };
        let route = Route::Unicast { is_default: false, hops: gateways.iter().map(hop).collect() };
        self.routes.0.borrow_mut().insert(FAR.into(), route);
        self.paths.handle_routes();
        self.poll(second);
        let hops = self.paths.get(id).unwrap().status().clone()?;
        Ok((0..=255).map(|bucket| hops.get(bucket).unwrap().link.destination.0[5]).collect())
    }
}

#[test]
fn the_old_next_hop_serves_for_a_second_while_the_new_one_is_resolved() {
    let (mut rig, id) = Rig::routed(None);
    rig.answer_as(0);
    assert_eq!(rig.route(id, 5, &[0]), Ok(vec![11; 256]));
    let path = rig.paths.get(id).unwrap();
    let header = path.routed().unwrap().encode(path.next_hop(0).unwrap()).header;
    assert_eq!(hex::encode(&header), "0b0b0b0b0b0b000000000000884700011cff");
    assert_eq!(rig.route(id, 6, &[1]), Ok(vec![11; 256]));
    assert_eq!(
        rig.route(id, 7, &[1]),
        Err(Fault::Waiting("next hop 192.0.2.12 is unresolved".into()))
    );
    rig.answer_as(1);
    assert_eq!(rig.route(id, 7, &[1]), Ok(vec![12; 256]));
    assert_eq!(
        rig.route(id, 7, &[]),
        Err(Fault::NoRoute("there is no route to 10.255.0.2".into()))
    );
}

#[test]
fn equal_next_hops_get_their_shares_in_whatever_order_they_answer_and_a_dead_link_loses_its_own() {
    let (mut rig, id) = Rig::routed(None);
    rig.answer_as(1);
    assert_eq!(rig.route(id, 0, &[0, 1, 2]), Ok(vec![12; 256]));
    [0, 2].into_iter().for_each(|gateway| rig.answer_as(gateway));
    let before = rig.route(id, 0, &[0, 1, 2]).unwrap();
    assert!(
        [11, 12, 13].iter().all(|host| before.iter().filter(|used| *used == host).count() > 50)
    );
    set_running(&mut rig.tables, "bond0", false);
    rig.interfaces.handle_links();
    settle(&mut rig.interfaces, &rig.tables);
    let after = rig.route(id, 0, &[0, 1, 2]).unwrap();
    assert!(before.iter().zip(&after).all(|(&old, &new)| new != 12 && (new == old || old == 12)));
}

#[test]
fn a_far_pe_that_answers_on_the_named_interface_wins_over_the_route() {
    let (mut rig, id) = Rig::routed(Some("eth0"));
    rig.answer_as(0);
    assert_eq!(
        rig.route(id, 0, &[0]),
        Err(Fault::Waiting("next hop 10.255.0.2 is unresolved".into()))
    );
    assert_eq!(rig.route(id, 1, &[0]), Ok(vec![11; 256]));
    rig.answer((1, FAR.into()), 2);
    assert_eq!(rig.route(id, 1, &[0]), Ok(vec![2; 256]));
    assert_eq!(rig.route(id, 1, &[]), Ok(vec![2; 256]));
    assert!(rig.paths.get(id).unwrap().next_hop(0).unwrap().labels.is_empty());
}

#[test]
fn tagged_sessions_share_a_path_whose_neighbour_is_on_the_vlan_device() {
    let (mut rig, hop) = (Rig::new(), (2, [192, 0, 2, 2].into()));
    let ids = [0, 1].map(|index| rig.acquire(&config(index, "vlans = [10]")));
    assert!(ids[0] == ids[1] && rig.paths.get(ids[0]).unwrap().status().is_err());
    rig.answer(hop, 2);
    assert_eq!(rig.poll(0).len(), 1);
    let link = &rig.paths.get(ids[0]).unwrap().next_hop(0).unwrap().link;
    assert_eq!((link.destination.0, link.vlans[0].id), ([2; 6], 10));
    for is_used in [true, false] {
        rig.paths.release(ids[0], &mut rig.tables);
        assert_eq!(
            (rig.paths.get(ids[0]).is_some(), rig.paths.uses_neighbour(hop)),
            (is_used, is_used)
        );
    }
}
