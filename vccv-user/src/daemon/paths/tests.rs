use super::*;
use crate::daemon::sessions::samples;
use crate::netlink::samples::{set_running, tables};
use crate::netlink::{Route, RouteHop};
use crate::wire::mpls::Label;

const FAR: [u8; 4] = [10, 255, 0, 2];
/// On `eth0`, on `bond0`, and a second on `eth0`.
const GATEWAYS: [(u32, u8); 3] = [(1, 11), (3, 12), (1, 13)];

struct Rig {
    key: Key,
    path: Path,
    tables: Tables,
}

impl Rig {
    fn new(interface: Option<&str>) -> Self {
        let mut session = Session::new(
            samples::config(0, "remote_address = '10.255.0.2' # routed"),
            false,
            Default::default(),
        );
        let paths = Paths::default();
        paths.assign(&mut session);
        let ((far_pe, class), mut path) = paths.by_key.take().into_iter().next().unwrap();
        path.patience = Some(Instant(TIME_TO_RESOLVE));
        Self {
            key: (FarPe { interface: interface.map(Into::into), ..far_pe }, class),
            path,
            tables: tables(),
        }
    }

    fn answer(&mut self, gateway: usize) {
        let (ifindex, host) = GATEWAYS[gateway];
        self.tables.remember(vec![((ifindex, [192, 0, 2, host].into()), [host; 6])]);
    }

    /// The last byte of each bucket's next hop, when the route has these gateways.
    fn route(&mut self, second: u64, gateways: &[usize]) -> Result<Vec<u8>, PathFault> {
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
        let (tables, egress) =
            (&self.tables, &EgressLinks::sample(&["eth0", "bond0"], &self.tables));
        let mut pass =
            Pass { now: Instant(second * SECOND), tables, egress, next_hops: HashSet::new() };
        let state =
            self.path.resolve(&self.key, &mut pass, || self.key.0.uplinks(None, tables, |_| route));
        *self.path.shared.state.borrow_mut() = state.clone();
        state.map(|legs| (0..=255).map(|bucket| legs.get(bucket).unwrap().mac.0[5]).collect())
    }
}

#[test]
fn the_old_next_hop_serves_for_a_second_while_the_new_one_is_resolved() {
    let mut rig = Rig::new(None);
    rig.answer(0);
    assert_eq!(rig.route(5, &[0]), Ok(vec![11; 256]));
    let header = hex::encode(&rig.path.shared.leg(0).unwrap().exit.header);
    assert_eq!(header, "0b0b0b0b0b0b000000000000884700011cff");
    assert_eq!(rig.route(6, &[1]), Ok(vec![11; 256]));
    assert_eq!(
        rig.route(7, &[1]),
        Err(PathFault::Waiting("next hop 192.0.2.12 is unresolved".into()))
    );
    rig.answer(1);
    assert_eq!(rig.route(7, &[1]), Ok(vec![12; 256]));
    assert_eq!(
        rig.route(7, &[]),
        Err(PathFault::NoRoute("there is no route to 10.255.0.2".into()))
    );
}

#[test]
fn equal_next_hops_get_their_shares_in_whatever_order_they_answer_and_a_dead_link_loses_its_own() {
    let mut rig = Rig::new(None);
    rig.answer(1);
    assert_eq!(rig.route(0, &[0, 1, 2]), Ok(vec![12; 256]));
    [0, 2].into_iter().for_each(|gateway| rig.answer(gateway));
    let before = rig.route(0, &[0, 1, 2]).unwrap();
    assert!(
        [11, 12, 13].iter().all(|host| before.iter().filter(|used| *used == host).count() > 50)
    );
    set_running(&mut rig.tables, "bond0", false);
    let after = rig.route(0, &[0, 1, 2]).unwrap();
    assert!(before.iter().zip(&after).all(|(&old, &new)| new != 12 && (new == old || old == 12)));
}

#[test]
fn a_far_pe_that_answers_on_the_named_interface_wins_over_the_route() {
    let mut rig = Rig::new(Some("eth0"));
    rig.answer(0);
    assert_eq!(
        rig.route(0, &[0]),
        Err(PathFault::Waiting("next hop 10.255.0.2 is unresolved".into()))
    );
    assert_eq!(rig.route(1, &[0]), Ok(vec![11; 256]));
    rig.tables.remember(vec![((1, FAR.into()), [2; 6])]);
    assert_eq!(rig.route(1, &[0]), Ok(vec![2; 256]));
    assert_eq!(rig.route(1, &[]), Ok(vec![2; 256]));
    assert!(rig.path.shared.leg(0).unwrap().labels.is_empty());
}
