//! UDP addresses: their encoding, which may be dialled, and how they are grouped.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::{Codec, Reader, WireError, Writer};

impl Codec for SocketAddr {
    fn write(&self, writer: &mut Writer) {
        match self.ip() {
            IpAddr::V4(ip) => writer.u8(4).bytes(&ip.octets()),
            IpAddr::V6(ip) => writer.u8(6).bytes(&ip.octets()),
        }
        .u16(self.port());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let ip = match reader.u8("address family")? {
            4 => IpAddr::from(reader.array::<4>("address")?),
            6 => IpAddr::from(reader.array::<16>("address")?),
            _ => {
                return Err(WireError::Invalid {
                    field: "address family",
                });
            }
        };
        Ok(Self::new(ip, reader.u16("port")?))
    }
}

/// The block that one operator is assumed to control: an IPv4 /16 or an IPv6 /32.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IpPrefix(u64);

impl IpPrefix {
    /// The block that holds `ip`.
    pub fn of(ip: IpAddr) -> Self {
        Self(match ip.to_canonical() {
            IpAddr::V4(ip) => 4 << 32 | u64::from(ip.to_bits() >> 16),
            IpAddr::V6(ip) => 6 << 32 | (ip.to_bits() >> 96) as u64,
        })
    }

    /// A number that is different for each block.
    pub fn to_u64(self) -> u64 {
        self.0
    }
}

impl std::fmt::Debug for IpPrefix {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("IpPrefix(<hidden>)")
    }
}

/// Whether a node may send to `address` or pass it on.
///
/// A public network allows only global unicast addresses, so that no peer can aim us at our own LAN.
pub fn is_dialable(address: SocketAddr, private_network: bool) -> bool {
    address.port() != 0
        && match address.ip() {
            IpAddr::V4(ip) => is_unicast_v4(ip) && (private_network || is_global_v4(ip)),
            IpAddr::V6(ip) => is_unicast_v6(ip) && (private_network || is_global_v6(ip)),
        }
}

fn is_unicast_v4(ip: Ipv4Addr) -> bool {
    (1..224).contains(&ip.octets()[0])
}

fn is_unicast_v6(ip: Ipv6Addr) -> bool {
    !(ip.is_unspecified() || ip.is_multicast() || ip.to_ipv4_mapped().is_some())
}

fn is_global_v4(ip: Ipv4Addr) -> bool {
    let special = matches!(
        ip.octets(),
        [100, 64..=127, ..] | [192, 0, 0, _] | [192, 88, 99, _] | [198, 18..=19, ..]
    );
    !(special || ip.is_private() || ip.is_loopback() || ip.is_link_local() || ip.is_documentation())
}

fn is_global_v6(ip: Ipv6Addr) -> bool {
    match ip.segments() {
        // Protocol assignments (Teredo among them), documentation, and 6to4, which embeds IPv4.
        [0x2001, 0..=0x01ff | 0x0db8, ..] | [0x2002, ..] | [0x3fff, 0..=0x0fff, ..] => false,
        [first, ..] => (0x2000..0x4000).contains(&first),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed(address: &str) -> (bool, bool) {
        let address = address.parse().unwrap();
        (is_dialable(address, false), is_dialable(address, true))
    }

    #[test]
    fn only_a_private_network_dials_private_addresses() {
        for global in ["11.2.3.4:1", "[2a00::1]:1"] {
            assert_eq!(allowed(global), (true, true), "{global}");
        }
        for private in [
            "127.0.0.1:1",
            "10.0.0.1:1",
            "172.16.0.1:1",
            "192.168.0.1:1",
            "169.254.0.1:1",
            "100.64.0.1:1",
            "[::1]:1",
            "[fe80::1]:1",
            "[fd00::1]:1",
            "[2002:a00:1::1]:1",
            "[64:ff9b::a00:1]:1",
        ] {
            assert_eq!(allowed(private), (false, true), "{private}");
        }
        for never in [
            "11.2.3.4:0",
            "0.0.0.0:1",
            "224.0.0.1:1",
            "255.255.255.255:1",
            "[::]:1",
            "[ff02::1]:1",
            "[::ffff:11.2.3.4]:1",
        ] {
            assert_eq!(allowed(never), (false, false), "{never}");
        }
    }
}
