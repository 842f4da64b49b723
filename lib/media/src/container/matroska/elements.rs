//! Reads EBML elements (RFC 8794) that are in memory.

/// Takes a number of variable length, and returns it without its length mark, and its bytes.
pub(super) fn take_number(data: &mut &[u8]) -> Option<(u64, usize)> {
    let width = data.first()?.leading_zeros() as usize + 1;
    let bytes = data.split_off(..width).filter(|_| width <= 8)?;
    Some((uint(bytes) ^ 1 << (7 * width), width))
}

/// Takes an element's id and its size, which a muxer that cannot seek leaves unknown.
pub(super) fn take_head(data: &mut &[u8]) -> Option<(u32, Option<u64>)> {
    let (id, id_width) = take_number(data).filter(|&(_, width)| width <= 4)?;
    let (size, width) = take_number(data)?;
    Some((
        (id | 1 << (7 * id_width)) as u32,
        Some(size).filter(|&size| size != (1 << (7 * width)) - 1),
    ))
}

pub(super) fn uint(body: &[u8]) -> u64 {
    body.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

/// The body of an element that holds others.
#[derive(Clone, Copy, Default)]
pub(super) struct Parent<'a>(pub &'a [u8]);

impl<'a> Parent<'a> {
    /// The bodies of its children with this id, up to the first child that does not fit.
    pub fn all(mut self, wanted: u32) -> impl Iterator<Item = &'a [u8]> {
        let children = std::iter::from_fn(move || {
            let (id, size) = take_head(&mut self.0)?;
            Some((id, self.0.split_off(..usize::try_from(size?).ok()?)?))
        });
        children
            .filter(move |&(id, _)| id == wanted)
            .map(|(_, body)| body)
    }

    pub fn bytes(self, id: u32) -> Option<&'a [u8]> {
        self.all(id).next()
    }

    /// One that is absent has no children.
    pub fn child(self, id: u32) -> Self {
        Self(self.bytes(id).unwrap_or_default())
    }

    pub fn uint(self, id: u32) -> Option<u64> {
        self.bytes(id).map(uint)
    }

    pub fn float(self, id: u32) -> Option<f64> {
        let body = self.bytes(id)?;
        body.try_into()
            .map(f64::from_be_bytes)
            .or(body
                .try_into()
                .map(|short| f32::from_be_bytes(short).into()))
            .ok()
    }
}
