//! The addresses in the scheduler's last orders.
//!
//! The supervisor writes them, and the gRPC services read them. While the scheduler is away, they
//! stay as they were.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use stagger_proto::v1;
use stagger_rpc::lock;

/// Where this gateway's cameras and the cluster's device managers are. Clones share the addresses.
#[derive(Clone, Default)]
pub struct Directory(Arc<Mutex<Addresses>>);

#[derive(Default)]
struct Addresses {
    device_managers: Vec<String>,
    /// Each camera's URL, with its password, by the name of its stream.
    cameras: HashMap<String, String>,
}

impl Directory {
    pub(super) fn update(&self, orders: &v1::CameraOrders) {
        let cameras = orders
            .cameras
            .iter()
            .map(|camera| (camera.name.clone(), camera.url.clone()));
        *lock(&self.0) = Addresses {
            device_managers: orders.device_managers.clone(),
            cameras: cameras.collect(),
        };
    }

    /// The URL, with its password, of a camera that is assigned to this gateway.
    pub fn camera_url(&self, name: &str) -> Option<String> {
        lock(&self.0).cameras.get(name).cloned()
    }

    /// `url` as a string, if a device manager of the cluster is there.
    pub fn device_manager(&self, url: &[u8]) -> Option<String> {
        let addresses = lock(&self.0);
        addresses
            .device_managers
            .iter()
            .find(|known| known.as_bytes() == url)
            .cloned()
    }
}
