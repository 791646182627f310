//! What `reload`, `add` and `remove` have changed, or would change, for people.

use std::io::{self, Write};

use crate::api::{Applied, Changes, Preview};

/// To standard error, so that they stand out from what a script reads.
pub fn warn(warnings: &[String]) -> io::Result<()> {
    warnings.iter().try_for_each(|warning| writeln!(io::stderr(), "vccvctl: warning: {warning}"))
}

fn lists(changes: &Changes) -> [&[String]; 4] {
    [&changes.added, &changes.changed, &changes.removed, &changes.settings]
}

pub fn applied(out: &mut dyn Write, Applied { changes, warnings }: &Applied) -> io::Result<()> {
    warn(warnings)?;
    for (verb, names) in ["added", "changed", "removed", "set"].into_iter().zip(lists(changes)) {
        names.iter().try_for_each(|name| writeln!(out, "{verb} {name}"))?;
    }
    writeln!(out, "{changes}")
}

pub fn preview(out: &mut dyn Write, preview: &Preview) -> io::Result<()> {
    let Applied { changes, warnings } = &preview.applied;
    warn(warnings)?;
    let [would_flap, may_flap] = [&preview.would_flap, &preview.may_flap]
        .map(|names| names.iter().collect::<std::collections::HashSet<&String>>());
    for (verb, names) in ["add", "change", "remove", "set"].into_iter().zip(lists(changes)) {
        for name in names {
            let effect = match verb {
                "remove" if would_flap.contains(name) => ": it GOES DOWN",
                "change" if would_flap.contains(name) => ": it FLAPS",
                "change" if may_flap.contains(name) => {
                    ": it flaps unless the peer and the network suit the change"
                }
                _ => "",
            };
            writeln!(out, "would {verb} {name}{effect}")?;
            for difference in
                preview.differences.get(name).into_iter().flatten().filter(|_| verb == "change")
            {
                for (sign, words) in [('-', &difference.old), ('+', &difference.new)] {
                    words.iter().try_for_each(|words| {
                        writeln!(out, "  {sign} {}: {words}", difference.topic)
                    })?;
                }
            }
        }
    }
    writeln!(
        out,
        "Nothing was applied. A reload would give {changes}; {} would go down, and {} might.",
        would_flap.len(),
        may_flap.len()
    )
}
