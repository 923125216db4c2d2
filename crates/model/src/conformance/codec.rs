use super::ensure;
use crate::{Codec, Result};

/// Checks that a codec gives each of `samples` back, and never takes part of one for another value.
pub fn check_codec<T: PartialEq + 'static>(codec: &dyn Codec<T>, samples: &[T]) -> Result<()> {
    ensure((1..=255).contains(&codec.name().len()), "a name has 1 to 255 bytes")?;
    for sample in samples {
        let mut out = b"before".to_vec();
        codec.encode(sample, &mut out)?;
        ensure(out.starts_with(b"before"), "encoding appends")?;
        let bytes = &out[b"before".len()..];
        ensure(codec.decode(bytes)? == *sample, "a value comes back the same")?;
        ensure(codec.decode_stored(bytes)? == *sample, "a stored value comes back the same")?;
        for length in (0..bytes.len()).step_by(1 + bytes.len() / 256) {
            let is_misread =
                codec.decode_stored(&bytes[..length]).is_ok_and(|value| value != *sample);
            ensure(!is_misread, "part of a value is an error")?;
        }
    }
    Ok(())
}
