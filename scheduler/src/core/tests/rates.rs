//! Cameras that send more than their rate.

use std::sync::Arc;

use stagger_model::admission::Rates;
use stagger_model::{BytesPerSecond, TokenId};

use super::site::{SECOND, Site, admin};
use crate::core::admission::Progress;
use crate::core::plans::renewal::extend;
use crate::core::request::Plan;
use crate::core::settings::Settings;

const QUIET: BytesPerSecond = BytesPerSecond(20_000);
const BUSY: BytesPerSecond = BytesPerSecond(500_000);

#[test]
fn a_rate_that_was_measured_rises_with_its_camera_and_one_that_was_typed_stays() {
    for (is_rate_measured, expected) in [(true, BUSY), (false, QUIET)] {
        let mut site = Site::new(1, 1, 1);
        let settings = Settings {
            rate: Some(QUIET),
            is_rate_measured,
            ..Settings::default()
        };
        let added = site.ask_for_camera("door", settings, site.gateways[0]);
        site.commit_all();
        let camera = added.take().unwrap();
        for mean in [BUSY, QUIET] {
            let renewed = site.ask(move |state, attempt| {
                let mut recorder = admin();
                Arc::make_mut(&mut recorder.token).id = TokenId(0);
                let grant = state.catalog.streams().by_id(camera)?.recorder.unwrap();
                let progress = Progress {
                    rates: Some(Rates { mean, peak: mean }),
                    ..Progress::default()
                };
                extend(state, &recorder, grant, progress, attempt.now);
                Ok(Plan::reply(()))
            });
            renewed.take().unwrap();
            site.run_for(SECOND);
            site.commit_all();
            assert_eq!(
                site.state().catalog.streams().get(camera).unwrap().rate,
                expected
            );
        }
    }
}
