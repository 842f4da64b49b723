//! Assembles the OpenAPI description, and adds to each route what follows from its [`Access`].

use stagger_model::types::access::Right;
use utoipa::openapi::path::{HttpMethod, Operation, OperationBuilder};
use utoipa::openapi::security::{
    ApiKey, ApiKeyValue, HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme,
};
use utoipa::openapi::{Content, OpenApi, Paths, Ref, RefOr, Response, ResponseBuilder, Schema};

use super::access::Access;

/// The name of the shared response that describes every failure.
const FAILURE: &str = "Refusal";

/// The parts of the description that belong to no route.
#[derive(utoipa::OpenApi)]
#[openapi(
    info(
        title = "Stagger",
        version = "1",
        description = "A gateway's HTTP routes. Fields are added, and never changed. x-right is the \
            right that a token's role must have. Each reply has an X-Request-Id, which is the \
            request's own if it had one.",
    ),
    security(("token" = [])),
    tags(
        (name = "API"),
        (name = "Video"),
        (name = "Every node"),
        (name = "Console", description = "The console's own routes. They may change between versions."),
    ),
)]
struct Preamble;

/// An OpenAPI description that is being assembled.
pub struct Description(OpenApi);

impl Description {
    /// A description with no routes yet.
    pub fn new() -> Self {
        let mut api = <Preamble as utoipa::OpenApi>::openapi();
        let components = api.components.get_or_insert_default();

        let token = HttpBuilder::new().scheme(HttpAuthScheme::Bearer);
        let password = HttpBuilder::new()
            .scheme(HttpAuthScheme::Basic)
            .description(Some("The token as the password, with any user name."));
        let link = ApiKey::Query(ApiKeyValue::new("link"));
        components.add_security_scheme("token", SecurityScheme::Http(token.build()));
        components.add_security_scheme("password", SecurityScheme::Http(password.build()));
        components.add_security_scheme("link", SecurityScheme::ApiKey(link));

        let failure = response(
            "One line, with the cause and the next step. 400: the request is wrong. 401: no good \
             token. 403: the token or link does not allow it. 404: no such stream or footage. \
             409: it exists. 422: it cannot be done as things are. 503: admission refuses it, or \
             a node is away.",
            "text/plain",
        );
        components.responses.insert(FAILURE.into(), failure.into());
        Self(api)
    }

    /// Adds the operations of `paths`, and the `schemas` that they refer to.
    pub fn add(&mut self, access: Access, mut paths: Paths, schemas: Vec<(String, RefOr<Schema>)>) {
        for item in paths.paths.values_mut() {
            let operations = [
                &mut item.get,
                &mut item.put,
                &mut item.post,
                &mut item.patch,
                &mut item.delete,
            ];
            for operation in operations.into_iter().flatten() {
                describe_access(operation, access);
            }
        }
        self.0.paths.merge(paths);
        self.0
            .components
            .get_or_insert_default()
            .schemas
            .extend(schemas);
    }

    /// Adds the routes that the server of every node answers, so that a gateway has them too.
    pub fn add_node_routes(&mut self) {
        let mut add = |access, path: &str, id: &str, summary: &str, content_type| {
            let operation = OperationBuilder::new()
                .operation_id(Some(id))
                .tag("Every node")
                .summary(Some(summary))
                .response("200", response("Done.", content_type));
            let mut paths = Paths::new();
            paths.add_path_operation(path, vec![HttpMethod::Get], operation);
            self.add(access, paths, Vec::new());
        };
        add(
            Access::Token(Right::Status),
            "/metrics",
            "getMetrics",
            "Figures for Prometheus",
            "application/openmetrics-text",
        );
        add(
            Access::Public,
            "/healthz",
            "getAlive",
            "Answers while the process runs",
            "text/plain",
        );
        add(
            Access::Public,
            "/readyz",
            "getReady",
            "Answers 200 once the node has joined and opened its disks, and else 503",
            "text/plain",
        );
    }

    pub fn to_json(&self) -> String {
        self.0
            .to_pretty_json()
            .expect("the description has only strings as keys")
            + "\n"
    }
}

/// A response whose body has no schema.
fn response(description: &str, content_type: &str) -> Response {
    ResponseBuilder::new()
        .description(description)
        .content(content_type, Content::default())
        .build()
}

/// Gives `operation` its `x-right`, the credentials that it accepts, and its failure response.
fn describe_access(operation: &mut Operation, access: Access) {
    let right = access
        .right()
        .map(|right| format!("{right:?}").to_lowercase());
    operation
        .extensions
        .get_or_insert_default()
        .insert("x-right".into(), right.into());

    let scheme = |name: &str| SecurityRequirement::new(name, Vec::<String>::new());
    operation.security = match access {
        Access::Public => Some(Vec::new()),
        // The description's default applies, which is a bearer token.
        Access::Token(_) | Access::ConsoleVideo => None,
        Access::PlayerVideo => Some(["token", "password", "link"].map(scheme).into()),
    };

    let failure = Ref::from_response_name(FAILURE);
    operation
        .responses
        .responses
        .insert("default".into(), failure.into());
}
