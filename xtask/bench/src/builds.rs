//! The builds of vccv that are measured side by side.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::Serialize;
use vccv_lab::{Lab, Side, Vccvd, binary, install};

#[derive(Clone, Debug, Serialize)]
#[serde(into = "&str")]
pub enum Build {
    /// The programs beside the benchmark's own, or those in `VCCV_BIN_DIR`.
    Own,
    /// The programs in this folder.
    Baseline(PathBuf),
}

impl From<Build> for &str {
    fn from(build: Build) -> Self {
        build.name()
    }
}

impl Build {
    pub fn baseline(dir: &Path) -> Result<Self> {
        for program in ["vccvd", "vccvctl"] {
            ensure!(
                dir.join(program).is_file(),
                "{} has no {program}; give --baseline the folder that holds both programs",
                dir.display()
            );
        }
        Ok(Self::Baseline(dir.canonicalize()?))
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Own => "this build",
            Self::Baseline(_) => "baseline",
        }
    }

    pub fn program(&self, name: &str) -> PathBuf {
        match self {
            Self::Own => binary(name),
            Self::Baseline(dir) => dir.join(name),
        }
    }

    /// Makes every daemon that starts on this side of the lab one of this build.
    pub fn install(&self, lab: &Lab, side: Side) -> Result<()> {
        match self {
            Self::Own => Ok(()),
            Self::Baseline(_) => install(&self.program("vccvd"), &Vccvd::program(lab, side.name())),
        }
    }

    pub fn start(&self, lab: &Lab, side: Side, config: &str) -> Result<Vccvd> {
        self.install(lab, side)?;
        Vccvd::start(lab, side, config)
    }
}
