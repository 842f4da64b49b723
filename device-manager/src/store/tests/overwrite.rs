//! Overwriting leaves nothing of an erased stream, and changes nothing else.

use super::*;

const BYTES: usize = 9000;

fn is_on(device: &Emulated, stream: u64, blocks: Range<u64>) -> bool {
    blocks.into_iter().any(|number| {
        let payload = fragment(&strand(stream), number, BYTES).payload;
        payload
            .chunks(3000)
            .any(|piece| !device.find(&piece[..16]).is_empty())
    })
}

fn record(store: &mut Store<Emulated>, stream: u64, number: u64) {
    let strand = strand(stream);
    let batch = [(strand.clone(), fragment(&strand, number, BYTES))];
    block_on(store.journal(&batch, Instant::now())).unwrap();
}

#[test]
fn a_pass_between_the_steps_of_other_work_overwrites_all_of_an_erased_stream_and_nothing_else() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let device = formatted(Geometry::for_size(32 * MIB));
        let mut store = open(&device);
        for number in 0..24 {
            record(&mut store, 1, number);
            record(&mut store, 2, number);
            if random.u8(..6) == 0 {
                block_on(store.drain(Instant::now())).unwrap();
            }
        }
        let began = store.begin_erase();
        block_on(store.drain(Instant::now())).unwrap();
        assert!(block_on(store.erase(StreamId(1), began)).unwrap() && is_on(&device, 1, 0..24));

        let mut pass = store.begin_overwrite();
        let mut recorded = 0;
        let mut cursor = None;
        while !pass.is_done() {
            let now = Instant::now();
            if let Some(under_way) = &mut cursor {
                if block_on(store.continue_write(under_way, 4096, now)).unwrap() {
                    cursor = None;
                }
            } else if let Some(run) =
                due_run(&store, now + Take::MAX_DURATION).filter(|_| random.bool())
            {
                cursor = Some(block_on(store.begin_write(run)).unwrap());
            } else if recorded < 40 {
                record(&mut store, 3, recorded);
                recorded += 1;
            }
            if random.u8(..8) == 0 {
                block_on(store.commit()).unwrap();
            }
            block_on(store.continue_overwrite(&mut pass, 4096 << random.u8(..5))).unwrap();
        }
        device.power_cycle(seed);
        assert!(!is_on(&device, 1, 0..24), "seed {seed}");
        let mut store = open(&device);
        assert_reads_back(&mut store, 2, 0..24, BYTES);
        assert_reads_back(&mut store, 3, 0..recorded, BYTES);
    }
}
