//! The words that stand for protocol values on a command line. They are those of the JSON.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use crate::proto::circuit::Circuit;
use crate::proto::ping::{PingType, ReplyMode};
use crate::proto::redundancy::Preference;
use crate::wire::bfd::State;

macro_rules! words {
    ($type:ty: $($variant:ident => $word:literal $(($help:literal))?),*) => {
        impl ValueEnum for $type {
            fn value_variants<'a>() -> &'a [Self] {
                &[$(Self::$variant),*]
            }

            fn to_possible_value(&self) -> Option<PossibleValue> {
                Some(match self { $(Self::$variant => PossibleValue::new($word)$(.help($help))?),* })
            }
        }
    };
}

words!(State: AdminDown => "admin-down", Down => "down", Init => "init", Up => "up");
words!(Circuit: Up => "up", Down => "down", RxFault => "rx-fault", TxFault => "tx-fault");
words!(PingType: Icmp => "icmp", Lsp => "lsp");
words!(Preference:
    Active => "active" ("Carry traffic, unless the peer says standby"),
    Standby => "standby" ("Carry no traffic"),
    Request => "request" ("Ask the peer to switch over to it, and become active if it does")
);
words!(ReplyMode:
    InBand => "in-band" ("On the pseudowire's control channel"),
    Ip => "ip" ("As a routed UDP packet"),
    IpAlert => "ip-alert" ("As a routed UDP packet with the router alert option")
);

#[cfg(test)]
mod tests {
    use super::*;

    fn check<T: ValueEnum + serde::Serialize>() {
        for value in T::value_variants() {
            let word = value.to_possible_value().unwrap();
            assert_eq!(serde_json::to_value(value).unwrap(), word.get_name());
        }
    }

    #[test]
    fn the_command_line_and_the_json_agree() {
        check::<State>();
        check::<Circuit>();
        check::<PingType>();
        check::<Preference>();
        check::<ReplyMode>();
    }
}
