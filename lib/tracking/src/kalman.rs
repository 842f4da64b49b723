//! A Kalman filter for one coordinate that moves at a steady rate, apart from random acceleration.

#[derive(Clone, Copy, Debug)]
pub struct Axis {
    pub value: f64,
    pub rate: f64,
    /// The variance of the value, its covariance with the rate, and the variance of that.
    spread: [f64; 3],
}

impl Axis {
    pub fn new(value: f64, error: f64, rate_error: f64) -> Self {
        Self {
            value,
            rate: 0.0,
            spread: [error * error, 0.0, rate_error * rate_error],
        }
    }

    /// `agility` is how much its rate may change in a second.
    pub fn predict(&mut self, seconds: f64, agility: f64) {
        let ([value, both, rate], noise) = (self.spread, agility * agility * seconds);
        self.value += self.rate * seconds;
        self.spread = [
            value + 2.0 * seconds * both + seconds * seconds * (rate + noise / 3.0),
            both + seconds * (rate + noise / 2.0),
            rate + noise,
        ];
    }

    pub fn variance(&self) -> f64 {
        self.spread[0]
    }

    pub fn correct(&mut self, measured: f64, error: f64) {
        let ([value, both, rate], surprise) = (self.spread, measured - self.value);
        let [gain, rate_gain] = [value, both].map(|each| each / (value + error * error));
        (self.value, self.rate) = (
            self.value + gain * surprise,
            self.rate + rate_gain * surprise,
        );
        self.spread = [
            value * (1.0 - gain),
            both * (1.0 - gain),
            rate - rate_gain * both,
        ];
    }
}
