//! A Kalman filter for one coordinate that moves at a steady rate, apart from random acceleration.

/// The estimate of one coordinate and of its rate of change.
#[derive(Clone, Copy, Debug)]
pub struct Axis {
    pub value: f64,
    /// The change of `value` in a second.
    pub rate: f64,
    value_variance: f64,
    /// The covariance of `value` and `rate`.
    covariance: f64,
    rate_variance: f64,
}

impl Axis {
    /// A coordinate at rest. `error` and `rate_error` are the standard errors of its value and its
    /// rate.
    pub fn new(value: f64, error: f64, rate_error: f64) -> Self {
        Self {
            value,
            rate: 0.0,
            value_variance: error * error,
            covariance: 0.0,
            rate_variance: rate_error * rate_error,
        }
    }

    /// Moves the estimate `seconds` ahead. `acceleration_noise` is how much the rate may change in
    /// a second.
    pub fn predict(&mut self, seconds: f64, acceleration_noise: f64) {
        let Self {
            value_variance,
            covariance,
            rate_variance,
            ..
        } = *self;
        let noise = acceleration_noise * acceleration_noise * seconds;
        self.value += self.rate * seconds;
        self.value_variance = value_variance
            + 2.0 * seconds * covariance
            + seconds * seconds * (rate_variance + noise / 3.0);
        self.covariance = covariance + seconds * (rate_variance + noise / 2.0);
        self.rate_variance = rate_variance + noise;
    }

    /// The variance of the value.
    pub fn variance(&self) -> f64 {
        self.value_variance
    }

    /// Updates the estimate by a measurement whose standard error is `error`.
    pub fn correct(&mut self, measured: f64, error: f64) {
        let innovation = measured - self.value;
        let innovation_variance = self.value_variance + error * error;
        let gain = self.value_variance / innovation_variance;
        let rate_gain = self.covariance / innovation_variance;
        self.value += gain * innovation;
        self.rate += rate_gain * innovation;
        self.rate_variance -= rate_gain * self.covariance;
        self.value_variance *= 1.0 - gain;
        self.covariance *= 1.0 - gain;
    }
}
