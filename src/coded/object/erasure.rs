//! Reed-Solomon coding of whole chunks.

use std::ops::Range;

use bytes::Bytes;
use reed_solomon_simd::Error;

use super::layout::{BLOCK_BYTES, Shape};

/// Chunks are coded this much at a time, which bounds the working memory and changes no byte.
const STRIPE_BYTES: usize = 4096 * BLOCK_BYTES;

fn stripes(shape: Shape) -> impl Iterator<Item = Range<usize>> {
    let end = shape.chunk_bytes();
    (0..end).step_by(STRIPE_BYTES).map(move |start| start..end.min(start + STRIPE_BYTES))
}

/// Cuts `content` into data chunks, and adds the parity chunks after them.
pub(super) fn encode(shape: Shape, mut content: Vec<u8>) -> Result<Vec<Bytes>, Error> {
    let size = shape.chunk_bytes();
    content.resize(shape.data * size, 0);
    let mut parity = vec![Vec::new(); shape.parity];
    for stripe in stripes(shape).filter(|_| shape.parity > 0) {
        let data = content.chunks(size).map(|chunk| &chunk[stripe.clone()]);
        let pieces = reed_solomon_simd::encode(shape.data, shape.parity, data)?;
        parity.iter_mut().zip(pieces).for_each(|(chunk, piece)| chunk.extend(piece));
    }
    let content = Bytes::from(content);
    let data = content.chunks(size).map(|chunk| content.slice_ref(chunk));
    Ok(data.chain(parity.into_iter().map(Bytes::from)).collect())
}

/// The missing data chunks with their indexes. `chunks` has a place for each, data and parity.
pub(super) fn recover(
    shape: Shape,
    chunks: &[Option<Bytes>],
) -> Result<Vec<(usize, Bytes)>, Error> {
    let (data, parity) = chunks.split_at(shape.data);
    let missing = (0..shape.data).filter(|&index| data[index].is_none());
    let mut recovered: Vec<_> =
        missing.map(|index| (index, Vec::with_capacity(shape.chunk_bytes()))).collect();
    for stripe in stripes(shape) {
        let [data, parity] = [data, parity].map(|chunks| {
            let present = chunks.iter().enumerate();
            present.filter_map(|(index, chunk)| Some((index, &chunk.as_ref()?[stripe.clone()])))
        });
        let pieces = reed_solomon_simd::decode(shape.data, shape.parity, data, parity)?;
        for ((_, chunk), piece) in recovered.iter_mut().zip(pieces.into_values()) {
            chunk.extend(piece);
        }
    }
    Ok(recovered.into_iter().map(|(index, chunk)| (index, chunk.into())).collect())
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::*;

    #[test]
    fn any_chunks_up_to_the_parity_count_can_be_lost() {
        let mut random = fastrand::Rng::with_seed(1);
        for (bytes, data, parity) in
            [(0, 1, 1), (1, 32, 32), (9999, 6, 3), (700, 2, 5), (3 * STRIPE_BYTES + 1, 2, 2)]
        {
            let shape = Shape { bytes, data, parity };
            let whole = encode(shape, (0..bytes).map(|_| random.u8(..)).collect()).unwrap();
            for _ in 0..8 {
                let mut chunks: Vec<_> = whole.iter().cloned().map(Some).collect();
                for lost in random.choose_multiple(0..data + parity, parity) {
                    chunks[lost] = None;
                }
                for (index, chunk) in recover(shape, &chunks).unwrap() {
                    chunks[index] = Some(chunk);
                }
                assert!(chunks[..data].iter().map(|it| it.as_ref().unwrap()).eq(&whole[..data]));
            }
        }
    }

    /// Stored objects outlive releases of the coding library.
    #[test]
    fn the_parity_of_layout_1_never_changes() {
        let shape = Shape { bytes: 1000, data: 6, parity: 3 };
        let chunks = encode(shape, (0..1000).map(|n| (n % 251) as u8).collect()).unwrap();
        assert_eq!(
            format!("{:x}", Sha256::digest(chunks.concat())),
            "a8e6042868d65c24b424b0e1e04d8730da2f7609581efcc12aa6127af12a6121"
        );
    }
}
