//! The initial content of a disk or a bank.

use super::records::TableBatch;
use super::superblock::Superblock;
use crate::device::Device;
use crate::error::Error;

/// Makes `device` an empty disk: a table log whose first generation is an empty snapshot, salted
/// with `salt`. The superblocks are written last, so an interrupted format leaves no disk.
pub async fn write_empty_disk(
    device: &impl Device,
    superblock: &Superblock,
    salt: u64,
) -> Result<(), Error> {
    Superblock::erase(device).await?;
    let snapshot = TableBatch {
        disk: superblock.disk,
        generation: 1,
        ends_snapshot: true,
        ..Default::default()
    };
    let offset = superblock.geometry.table_half(1).start;
    device.write(offset, snapshot.seal_twice(salt)).await?;
    device.flush().await?;
    superblock.write(device).await
}
