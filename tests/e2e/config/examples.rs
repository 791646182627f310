//! The configurations in the examples and the manual.

use std::path::{Path, PathBuf};

use vccv_user::config::Config;

use crate::support::*;

#[test]
fn every_example_configuration_is_valid() {
    let read = |path: PathBuf| std::fs::read_to_string(path).unwrap();
    let commented = read(source("examples/vccvd.toml"));
    let mut texts = vec![
        commented.replace("\n# ", "\n## ").replace("\n#", "\n"),
        commented,
        read(source("examples/backup/pe.toml")),
        read(source("examples/hook/pe.toml")),
        read(source("examples/lan/pe1.toml")),
        read(source("examples/routed/vccvd.toml")),
    ];
    let pages = std::fs::read_dir(source("docs")).unwrap().map(|entry| entry.unwrap().path());
    for page in pages
        .chain([source("README.md")])
        .filter(|path| path.extension().unwrap_or_default() == "md")
    {
        texts.extend(
            read(page)
                .split("```toml\n")
                .skip(1)
                .map(|rest| rest.split("```").next().unwrap().to_owned()),
        );
    }
    assert!(texts.len() > 8);
    for text in texts {
        Config::parse(&text, Path::new("example"))
            .unwrap_or_else(|error| panic!("{error}\n{text}"));
    }
}
