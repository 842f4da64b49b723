//! Reads EBML elements (RFC 8794) that are in memory.

/// Takes a variable-length integer off `data`. Returns its value without the length mark, and its
/// width in bytes.
pub(super) fn take_vint(data: &mut &[u8]) -> Option<(u64, usize)> {
    let width = data.first()?.leading_zeros() as usize + 1;
    let bytes = data.split_off(..width).filter(|_| width <= 8)?;
    Some((uint(bytes) ^ 1 << (7 * width), width))
}

/// Takes an element's id and size off `data`. The size is `None` if it is unknown, as a muxer that
/// cannot seek leaves it.
pub(super) fn take_header(data: &mut &[u8]) -> Option<(u32, Option<u64>)> {
    let (id, id_width) = take_vint(data).filter(|&(_, width)| width <= 4)?;
    let (size, width) = take_vint(data)?;
    Some((
        (id | 1 << (7 * id_width)) as u32,
        Some(size).filter(|&size| size != (1 << (7 * width)) - 1),
    ))
}

/// The value of an unsigned integer element.
pub(super) fn uint(body: &[u8]) -> u64 {
    body.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

/// The body of a master element: one that holds other elements.
#[derive(Clone, Copy, Default)]
pub(super) struct Master<'a>(pub &'a [u8]);

impl<'a> Master<'a> {
    /// The bodies of its children with this id, up to the first child that does not fit.
    pub fn all(mut self, wanted: u32) -> impl Iterator<Item = &'a [u8]> {
        let children = std::iter::from_fn(move || {
            let (id, size) = take_header(&mut self.0)?;
            Some((id, self.0.split_off(..usize::try_from(size?).ok()?)?))
        });
        children
            .filter(move |&(id, _)| id == wanted)
            .map(|(_, body)| body)
    }

    /// The body of the first child with this id.
    pub fn bytes(self, id: u32) -> Option<&'a [u8]> {
        self.all(id).next()
    }

    /// The first child with this id. If there is none, an element with no children.
    pub fn child(self, id: u32) -> Self {
        Self(self.bytes(id).unwrap_or_default())
    }

    pub fn uint(self, id: u32) -> Option<u64> {
        self.bytes(id).map(uint)
    }

    pub fn float(self, id: u32) -> Option<f64> {
        let body = self.bytes(id)?;
        if let Ok(double) = body.try_into() {
            return Some(f64::from_be_bytes(double));
        }
        Some(f32::from_be_bytes(body.try_into().ok()?).into())
    }
}
