use super::*;
use crate::proto::circuit::Circuit;
use crate::proto::defects::Defect;
use crate::proto::monitor::Inputs;

fn report(pair: &mut Pair, circuit: Circuit) {
    pair.nodes[A].edit(Edit::Inputs(0, Inputs { circuit: circuit.status(), ..Inputs::default() }));
    pair.run(MILLISECOND);
}

#[test]
fn only_the_status_types_carry_circuit_faults_and_the_session_stays_up() {
    for cv in [0x04, 0x08, 0x10, 0x20] {
        for mut pair in both_paths(1, &format!("cv = {cv}")) {
            for (circuit, diag, defect) in [
                (Circuit::RxFault, 6, Some(Defect::Receive)),
                (Circuit::TxFault, 8, Some(Defect::Transmit)),
                (Circuit::Down, 6, Some(Defect::Receive)),
                (Circuit::Up, 0, None),
            ] {
                report(&mut pair, circuit);
                let (diag, defect) = if cv & 0x28 != 0 { (diag, defect) } else { (0, None) };
                let far = first(&pair, B);
                assert_eq!(
                    (far.remote.diag.code(), far.condition.defects.to_vec()),
                    (diag, Vec::from_iter(defect))
                );
                assert_eq!(
                    (first(&pair, A).condition.in_service, far.condition.in_service),
                    (circuit == Circuit::Up, defect.is_none())
                );
            }
            assert_eq!(downs(&pair), [0, 0]);
        }
    }
}

#[test]
fn a_change_of_state_overrides_the_status_and_it_returns_with_up() {
    for mut pair in both_paths(1, "cv = 0x20") {
        report(&mut pair, Circuit::TxFault);
        for (loss, diag) in [(1.0, 1), (0.0, 8)] {
            pair.from[B].loss = loss;
            pair.run(3 * SECOND);
            assert_eq!(first(&pair, B).remote.diag.code(), diag);
        }
        assert_all_up(&pair);
    }
}
