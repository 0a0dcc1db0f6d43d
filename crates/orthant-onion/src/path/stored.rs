//! The pinned sets as they are stored.

use orthant_crypto::NetworkParams;
use orthant_wire::{Codec, Contact, Reader, WireError, Writer};

use super::Paths;
use super::pinned::{MAX_PINNED, Member};

const VERSION: u8 = 2;
/// Version 1 stopped using a guard at this suspicion.
const DISTRUSTED_IN_VERSION_1: u8 = 130;

impl Codec for Member {
    fn write(&self, writer: &mut Writer) {
        let writer = writer.value(&self.contact).u32(self.lifetime);
        writer.u8(self.suspicion).u8(self.has_served.into());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let mut member = Self::new(Contact::read(reader)?, reader.u32("lifetime")?);
        member.suspicion = reader.u8("suspicion")?;
        member.has_served = match reader.u8("has served")? {
            flag @ (0 | 1) => flag == 1,
            _ => {
                return Err(WireError::Invalid {
                    field: "has served",
                });
            }
        };
        Ok(member)
    }
}

fn read_version_1(reader: &mut Reader<'_>) -> Result<Vec<Member>, WireError> {
    let (field, mut members) = ("pinned relays", Vec::new());
    for index in 0..usize::from(reader.u8(field)?) {
        if index == MAX_PINNED {
            return Err(WireError::Invalid { field });
        }
        let mut member = Member::new(Contact::read(reader)?, reader.u32("lifetime")?);
        reader.u32("time unusable")?;
        member.suspicion = match reader.u8("suspicion")? {
            DISTRUSTED_IN_VERSION_1.. => u8::MAX,
            suspicion => suspicion,
        };
        // The first is the one that it is sure to have used.
        member.has_served = index == 0;
        members.push(member);
    }
    Ok(members)
}

impl Paths {
    pub(crate) fn save(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.u8(VERSION);
        for set in &self.sets {
            writer.list(&set.members);
        }
        writer.into_bytes()
    }

    pub(crate) fn restore(
        &mut self,
        network: &NetworkParams,
        stored: &[u8],
    ) -> Result<(), WireError> {
        let (mut reader, field) = (Reader::new(stored), "guard file version");
        let mut sets: [Vec<Member>; 4] = Default::default();
        match reader.u8(field)? {
            1 => {
                for set in &mut sets[..2] {
                    *set = read_version_1(&mut reader)?;
                }
            }
            VERSION => {
                for set in &mut sets {
                    *set = reader.list(MAX_PINNED, "pinned relays")?;
                }
            }
            _ => return Err(WireError::Invalid { field }),
        }
        reader.finish()?;
        for (set, mut members) in self.sets.iter_mut().zip(sets) {
            members.retain(|member| network.verify(&member.contact));
            set.members = members;
        }
        Ok(())
    }
}
