//! Runs tests on Debian's 6.1 kernel under QEMU, in two guests. Both see this machine's files
//! read-only. Their NICs are joined in pairs, and none leads out.

mod console;
mod qemu;
mod server;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::shell::{find, output, privileged, run, side_by_side, target_dir};

#[derive(Clone, Copy, PartialEq)]
enum Guest {
    /// Runs this machine's programs, with no init system.
    Bare,
    /// Has a disk of its own, with systemd.
    Server,
}

/// A guest starts its tests within a minute, even on a busy host.
const BOOT_LIMIT: Duration = Duration::from_secs(150);
/// The tests that need the server.
pub const SERVER_TESTS: &str = "guest::server::";
const MODULES: &[&str] = &[
    "virtio_pci",
    "9pnet_virtio",
    "9p",
    "veth",
    "bridge",
    "bonding",
    "8021q",
    "l2tp_eth",
    "l2tp_ip",
    "l2tp_netlink",
    "mpls_router",
    "mpls_iptunnel",
    "vrf",
    "virtio_net",
    "sch_ingress",
    "cls_matchall",
    "cls_flower",
    "act_mirred",
    "act_mpls",
    "act_vlan",
];

const SERVER_MODULES: &[&str] =
    &["virtio_blk", "crc32c_generic", "ext4", "e1000e", "igb", "tun", "autofs4"];

impl Guest {
    /// QEMU's device for each pair. The tests know them by their places here.
    fn nic_pairs(self) -> &'static [&'static str] {
        match self {
            Self::Bare => &["virtio-net-pci"; 5],
            Self::Server => &["virtio-net-pci", "e1000e", "igb", "igb"],
        }
    }
}

fn folder() -> PathBuf {
    target_dir().join("vm")
}

/// The one that this machine installs from.
fn debian_mirror() -> Result<String> {
    let find = || {
        let arguments =
            ["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Codename: bookworm"];
        output(Command::new("apt-get").args(arguments)).ok()?.lines().next().map(String::from)
    };
    if find().is_none() {
        run(privileged("apt-get")?.args(["update", "-qq"]))?;
    }
    find().context("apt has no source for bookworm; --vm needs Debian 12")
}

/// Downloads and makes all that the guests need.
pub fn prepare() -> Result<()> {
    qemu::command(0)?;
    kernel(&folder())?;
    server::disk().map(drop)
}

/// Downloads and unpacks the kernel once. Returns its folder and its release.
fn kernel(dir: &Path) -> Result<(PathBuf, String)> {
    let (root, done) = (dir.join("kernel"), dir.join("release"));
    if !done.exists() {
        fs::create_dir_all(dir)?;
        let search = || {
            let pattern = r"^linux-image-6\.1\.0-[0-9]+-amd64$";
            let found =
                output(Command::new("apt-cache").args(["search", "--names-only", pattern])).ok()?;
            let names = found.lines().filter_map(|line| line.split(' ').next());
            names.max_by_key(|name| (name.len(), *name)).map(String::from)
        };
        if search().is_none() {
            run(privileged("apt-get")?.args(["update", "-qq"]))?;
        }
        let package = search().context("apt offers no 6.1 kernel; --vm needs Debian 12")?;
        eprintln!("xtask: downloading {package}, which is not installed");
        let script =
            r#"apt-get download -qq "$0" && dpkg-deb -x "$0"_*.deb kernel && rm "$0"_*.deb"#;
        run(Command::new("sh").args(["-c", script, &package]).current_dir(dir))?;
        let release = package.trim_start_matches("linux-image-");
        run(Command::new(find("depmod").context("no depmod")?).arg("-b").arg(&root).arg(release))?;
        fs::write(&done, release)?;
    }
    Ok((root, fs::read_to_string(done)?))
}

fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// Runs the named `tests` of `program`. `paths` are variables for it, and `words` others as `env`
/// takes them.
pub fn test(
    paths: &[(&str, PathBuf)],
    words: &[String],
    program: &str,
    tests: &[&str],
) -> Result<()> {
    let (server, bare): (Vec<&str>, _) =
        tests.iter().partition(|name| name.starts_with(SERVER_TESTS));
    let run_in = |guest: Guest, tests: &[&str]| {
        let (host, threads) = if guest == Guest::Bare { ("", 2) } else { ("/host", 1) };
        let paths = paths.iter().map(|(name, path)| format!("{name}={host}{}", path.display()));
        let command = (paths.chain(words.iter().cloned()))
            .chain([format!("{host}{program}"), format!("--test-threads={threads}")])
            .chain(["--include-ignored", "--exact"].iter().chain(tests).map(|&word| word.into()));
        let command: Vec<String> = command.map(|word| quoted(&word)).collect();
        let command =
            format!("/usr/bin/env PATH=/usr/sbin:/usr/bin:/sbin:/bin {}", command.join(" "));
        if tests.is_empty() { Ok(()) } else { boot(guest, &command, tests.len()) }
    };
    prepare()?;
    side_by_side(|| run_in(Guest::Bare, &bare), || run_in(Guest::Server, &server)).map(drop)
}

/// Makes the initramfs, whose script loads the modules and has `command` run.
fn write_initramfs(guest: Guest, command: &str, dir: &Path) -> Result<()> {
    let stage = dir.join("initramfs");
    fs::remove_dir_all(&stage).ok();
    fs::create_dir_all(stage.join("host"))?;
    let (root, release) = kernel(&folder())?;
    fs::copy(find("busybox").context("no busybox")?, stage.join("busybox"))?;
    let mut modprobe = Command::new(find("modprobe").context("no modprobe")?);
    modprobe
        .args(["--show-depends", "--ignore-install", "--all", "-S", &release, "-d"])
        .arg(&root)
        .args(MODULES)
        .args(if guest == Guest::Server { SERVER_MODULES } else { &[] });
    let mut init = String::from("#!/busybox sh\n");
    for line in output(&mut modprobe)?.lines() {
        let Some(end) = line.find(".ko") else { continue };
        let path = Path::new(line[..end + 3].trim_start_matches("insmod "));
        let name = path.file_name().context("a module has no name")?;
        if !stage.join(name).exists() {
            fs::copy(path, stage.join(name))?;
            init += &format!("/busybox insmod /{}\n", name.display());
        }
    }
    init += "/busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host\n";
    init += &match guest {
        Guest::Bare => format!(
            "for m in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do /busybox mount -t ${{m%:*}} none /host/${{m#*:}}; done\n\
             /busybox chroot /host /usr/bin/env TMPDIR=/run {command}\n\
             /busybox poweroff -f\n"
        ),
        Guest::Server => server::boot(&stage, command)?.into(),
    };
    fs::write(stage.join("init"), init)?;
    run(Command::new("sh")
        .args(["-c", "chmod +x init && ./busybox find . | ./busybox cpio -o -H newc > ../initrd"])
        .current_dir(&stage))
}

/// `command` must pass `count` tests.
fn boot(guest: Guest, command: &str, count: usize) -> Result<()> {
    let name = if guest == Guest::Bare { "bare" } else { "server" };
    let (dir, (root, release)) = (folder().join(format!("{name}-guest")), kernel(&folder())?);
    write_initramfs(guest, command, &dir)?;
    let log = dir.join("console.log");
    eprintln!("xtask: testing on Linux {release}; the {name} guest's console is {}", log.display());
    let mut qemu = qemu::command(1100)?;
    qemu.args(["-accel", "tcg", "-cpu", "qemu64", "-smp", "2", "-m", "1536"])
        .args(["-nodefaults", "-display", "none", "-no-reboot", "-serial"])
        .arg(format!("file:{}", log.display()))
        .args([
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ])
        .args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off net.ifnames=0", "-kernel"])
        .arg(root.join(format!("boot/vmlinuz-{release}")))
        .arg("-initrd")
        .arg(dir.join("initrd"));
    if guest == Guest::Server {
        qemu.args(["-machine", "q35", "-drive"]);
        qemu.arg(format!("file={},format=raw,if=virtio,snapshot=on", server::disk()?.display()));
    }
    for (pair, model) in guest.nic_pairs().iter().enumerate() {
        for end in 0..2 {
            let (id, mac) =
                (format!("nic{pair}{end}"), format!("02:76:63:00:{pair:02x}:{end:02x}"));
            let mut device = format!("{model},netdev={id},mac={mac},romfile=");
            if guest == Guest::Server {
                let chassis = 2 * pair + end + 1;
                qemu.args(["-device", &format!("pcie-root-port,id=port-{id},chassis={chassis}")]);
                device += &format!(",bus=port-{id}");
            }
            qemu.args(["-netdev", &format!("hubport,id={id},hubid={pair}"), "-device", &device]);
        }
    }
    let messages = dir.join("qemu.log");
    qemu.stdin(Stdio::null()).stderr(fs::File::create(&messages)?);
    let ended = console::run(&mut qemu, &log, BOOT_LIMIT);
    let console = console::read(&log);
    print!("{console}");
    ended.with_context(|| format!("QEMU said: {}", console::read(&messages).trim()))?;
    ensure!(
        console.contains(&format!(". {count} passed; 0 failed")),
        "not all of the {count} tests passed on Linux {release}"
    );
    Ok(())
}
