//! The one reader and writer behind every format. Integers are big-endian.

use orthant_routing::Id;

/// Why bytes are not a message. It names a field, never its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// The bytes end early.
    #[error("the bytes end inside the field `{field}`")]
    Truncated {
        /// The field being read.
        field: &'static str,
    },
    /// A field holds an unknown or non-canonical value.
    #[error("the field `{field}` has a value that this version does not allow")]
    Invalid {
        /// The field being read.
        field: &'static str,
    },
    /// A length or count is over its cap.
    #[error("the field `{field}` is over its cap of {cap}")]
    TooLong {
        /// The field being read.
        field: &'static str,
        /// The most that is allowed.
        cap: usize,
    },
    /// Bytes follow the last field.
    #[error("{extra} bytes follow the last field")]
    Trailing {
        /// How many.
        extra: usize,
    },
}

/// A value with exactly one encoding.
pub trait Codec: Sized {
    /// Appends the encoding.
    fn write(&self, writer: &mut Writer);

    /// Reads one value, leaving what follows it.
    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError>;

    /// The encoding.
    fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        self.write(&mut writer);
        writer.into_bytes()
    }

    /// Reads a value that takes up all of `bytes`.
    fn decode(bytes: &[u8]) -> Result<Self, WireError> {
        let mut reader = Reader::new(bytes);
        let value = Self::read(&mut reader)?;
        reader.finish()?;
        Ok(value)
    }
}

/// Reads fields from the front of a slice. It cannot panic.
pub struct Reader<'a> {
    unread: &'a [u8],
}

impl<'a> Reader<'a> {
    /// Starts at the first byte.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { unread: bytes }
    }

    /// The next `len` bytes.
    pub fn bytes(&mut self, len: usize, field: &'static str) -> Result<&'a [u8], WireError> {
        self.unread
            .split_off(..len)
            .ok_or(WireError::Truncated { field })
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self, field: &'static str) -> Result<[u8; N], WireError> {
        let (head, tail) = self
            .unread
            .split_first_chunk()
            .ok_or(WireError::Truncated { field })?;
        self.unread = tail;
        Ok(*head)
    }

    /// One byte.
    pub fn u8(&mut self, field: &'static str) -> Result<u8, WireError> {
        self.array(field).map(u8::from_be_bytes)
    }

    /// A 16-bit integer.
    pub fn u16(&mut self, field: &'static str) -> Result<u16, WireError> {
        self.array(field).map(u16::from_be_bytes)
    }

    /// A 32-bit integer.
    pub fn u32(&mut self, field: &'static str) -> Result<u32, WireError> {
        self.array(field).map(u32::from_be_bytes)
    }

    /// A 64-bit integer.
    pub fn u64(&mut self, field: &'static str) -> Result<u64, WireError> {
        self.array(field).map(u64::from_be_bytes)
    }

    /// A byte that is 0 or 1.
    pub fn bool(&mut self, field: &'static str) -> Result<bool, WireError> {
        match self.u8(field)? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(WireError::Invalid { field }),
        }
    }

    /// An ID.
    pub fn id(&mut self, field: &'static str) -> Result<Id, WireError> {
        self.array(field).map(Id::from_bytes)
    }

    /// At most `cap` bytes behind a 16-bit length.
    pub fn prefixed(&mut self, cap: usize, field: &'static str) -> Result<&'a [u8], WireError> {
        let len = within(self.u16(field)?.into(), cap, field)?;
        self.bytes(len, field)
    }

    /// All that is left, which is at most `cap` bytes.
    pub fn rest(&mut self, cap: usize, field: &'static str) -> Result<&'a [u8], WireError> {
        self.bytes(within(self.unread.len(), cap, field)?, field)
    }

    /// At most `cap` values behind an 8-bit count.
    pub fn list<T: Codec>(&mut self, cap: usize, field: &'static str) -> Result<Vec<T>, WireError> {
        let count = within(self.u8(field)?.into(), cap, field)?;
        (0..count).map(|_| T::read(self)).collect()
    }

    /// A value behind a byte that says whether it is there.
    pub fn option<T: Codec>(&mut self, field: &'static str) -> Result<Option<T>, WireError> {
        self.bool(field)?.then(|| T::read(self)).transpose()
    }

    /// How many bytes are unread.
    pub fn remaining(&self) -> usize {
        self.unread.len()
    }

    /// Fails unless all that is unread is zeros.
    pub fn finish_padded(self) -> Result<(), WireError> {
        match self.unread.iter().fold(0, |any, byte| any | byte) {
            0 => Ok(()),
            _ => Err(WireError::Invalid { field: "padding" }),
        }
    }

    /// Fails unless everything was read.
    pub fn finish(self) -> Result<(), WireError> {
        match self.unread.len() {
            0 => Ok(()),
            extra => Err(WireError::Trailing { extra }),
        }
    }
}

fn within(len: usize, cap: usize, field: &'static str) -> Result<usize, WireError> {
    if len > cap {
        Err(WireError::TooLong { field, cap })
    } else {
        Ok(len)
    }
}

/// Appends fields, each as [`Reader`]'s method of the same name reads it.
#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
}

impl Writer {
    /// Raw bytes.
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    /// One byte.
    pub fn u8(&mut self, value: u8) -> &mut Self {
        self.bytes(&[value])
    }

    /// A 16-bit integer.
    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    /// A 32-bit integer.
    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    /// A 64-bit integer.
    pub fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    /// 0 or 1.
    pub fn bool(&mut self, value: bool) -> &mut Self {
        self.u8(value.into())
    }

    /// An ID.
    pub fn id(&mut self, id: &Id) -> &mut Self {
        self.bytes(&id.to_bytes())
    }

    /// Bytes behind their 16-bit length.
    pub fn prefixed(&mut self, bytes: &[u8]) -> &mut Self {
        debug_assert!(bytes.len() <= u16::MAX.into());
        self.u16(bytes.len() as u16).bytes(bytes)
    }

    /// Any encodable value.
    pub fn value(&mut self, value: &impl Codec) -> &mut Self {
        value.write(self);
        self
    }

    /// Values behind their 8-bit count.
    pub fn list(&mut self, values: &[impl Codec]) -> &mut Self {
        debug_assert!(values.len() <= u8::MAX.into());
        values.iter().fold(self.u8(values.len() as u8), Self::value)
    }

    /// A value behind a byte that says whether it is there.
    pub fn option(&mut self, value: &Option<impl Codec>) -> &mut Self {
        value.iter().fold(self.bool(value.is_some()), Self::value)
    }

    /// What was written so far.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Forgets what was written and keeps the buffer.
    pub fn clear(&mut self) -> &mut Self {
        self.bytes.clear();
        self
    }

    /// What was written.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

impl Codec for Id {
    fn write(&self, writer: &mut Writer) {
        writer.id(self);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        reader.id("id")
    }
}

impl<const N: usize> Codec for [u8; N] {
    fn write(&self, writer: &mut Writer) {
        writer.bytes(self);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        reader.array("bytes")
    }
}
