//! What is known about drivers, where the kernel does not say. `docs/drivers.md` has the sources.

/// Drivers that have XDP of their own in Linux 6.1.
const WITH_XDP: &[&str] = &[
    "atlantic",
    "bnxt_en",
    "ena",
    "fsl_dpaa2_eth",
    "fsl_enetc",
    "gve",
    "hv_netvsc",
    "i40e",
    "ice",
    "igb",
    "igc",
    "ixgbe",
    "ixgbevf",
    "mlx4_en",
    "mlx5_core",
    "mvneta",
    "mvpp2",
    "nfp",
    "qede",
    "sfc",
    "st_gmac",
    "stmmac",
    "tun",
    "veth",
    "virtio_net",
];

/// A driver, the largest MTU whose frames fit one of its buffers, and the first kernel in which
/// its XDP takes frames in several.
const MTU_LIMITS: &[(&str, u32, Option<[u32; 2]>)] = &[
    ("i40e", 3046, Some([6, 4])),
    ("ice", 3046, Some([6, 3])),
    ("igb", 3046, None),
    ("igc", 1500, None),
    ("ixgbe", 3046, None),
    ("virtio_net", 3486, Some([6, 3])),
];

pub fn has_xdp(driver: &str) -> bool {
    WITH_XDP.contains(&driver)
}

/// For driver mode on this kernel. `None` if no limit is known.
pub fn largest_mtu(driver: &str) -> Option<u32> {
    largest_mtu_on(driver, kernel_version())
}

fn largest_mtu_on(driver: &str, kernel: [u32; 2]) -> Option<u32> {
    let &(_, mtu, fragments_from) = MTU_LIMITS.iter().find(|limit| limit.0 == driver)?;
    fragments_from.is_none_or(|first| kernel < first).then_some(mtu)
}

/// The same for a driver that accepts a larger MTU with XDP attached, and then loses long frames.
/// `takes_fragments` is of the program.
pub fn unenforced_mtu(driver: &str, takes_fragments: bool) -> Option<u32> {
    let kernel = if takes_fragments { kernel_version() } else { [0, 0] };
    largest_mtu_on(driver, kernel).filter(|_| driver == "virtio_net")
}

pub fn kernel_release() -> String {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into()
}

pub fn kernel_version() -> [u32; 2] {
    let release = kernel_release();
    let mut parts = release.split(['.', '-']).map(|part| part.parse().unwrap_or(0));
    [(); 2].map(|()| parts.next().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_ends_with_the_kernel_that_brings_fragments() {
        let limits = |driver| [[6, 3], [6, 4], [7, 0]].map(|kernel| largest_mtu_on(driver, kernel));
        assert_eq!(limits("i40e"), [Some(3046), None, None]);
        assert_eq!((limits("igb"), limits("veth")), ([Some(3046); 3], [None; 3]));
    }
}
