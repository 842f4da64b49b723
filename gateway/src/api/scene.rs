//! The schema of a scene. The gateway passes scenes to and from the analytics unchanged, so these
//! types only describe them.

use serde_json::Value;
use utoipa::ToSchema;

/// A camera's settings for the analytics. It has the keys of a scene file, which docs/reference/analytics.md
/// describes.
#[derive(ToSchema)]
pub struct Scene {
    #[schema(required = false)]
    pub live: bool,
    #[schema(required = false)]
    pub motion: bool,
    #[schema(required = false)]
    pub rate: f64,
    #[schema(required = false)]
    pub sensitivity: f64,
    #[schema(required = false)]
    pub area: String,
    #[schema(required = false, value_type = Vec<Object>)]
    pub ground: Vec<Value>,
    #[schema(required = false)]
    pub mask: Vec<Outline>,
    #[schema(required = false)]
    pub zone: Vec<Outline>,
    #[schema(required = false)]
    pub line: Vec<Outline>,
    #[schema(required = false, value_type = Vec<Object>)]
    pub exit: Vec<Value>,
    #[schema(required = false)]
    pub rule: Vec<Rule>,
    #[schema(required = false, value_type = Object)]
    pub keep: Value,
    #[schema(required = false, value_type = Object)]
    pub follow: Value,
}

/// A mask, a zone or a line.
#[derive(ToSchema)]
pub struct Outline {
    #[schema(required = false)]
    pub name: String,
    /// The x and y of each point, in fractions of the picture.
    pub points: Vec<Vec<f64>>,
}

/// A rule that raises events. Its other keys depend on the kind of event.
#[derive(ToSchema)]
pub struct Rule {
    /// The kind of event.
    pub event: String,
}
