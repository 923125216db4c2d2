use crate::Result;

/// Turns objects into bytes and back. Its errors must not quote the value.
pub trait Codec<T>: Send + Sync + 'static {
    /// The name that is stored with every value, in at most 255 bytes. A value under another name
    /// is a miss, so change the name whenever the encoding changes.
    fn name(&self) -> &str;

    /// Appends the encoding of `value` to `out`.
    fn encode(&self, value: &T, out: &mut Vec<u8>) -> Result<()>;

    /// Decodes what [`Codec::encode`] wrote in this process.
    fn decode(&self, bytes: &[u8]) -> Result<T>;

    /// Decodes bytes from a store, which another version of `T` may have written. It must fail
    /// rather than misread them.
    fn decode_stored(&self, bytes: &[u8]) -> Result<T> {
        self.decode(bytes)
    }
}
