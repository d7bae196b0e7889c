//! `/webhook`, for Sonarr and Radarr. It answers before the origin is asked.

use super::http::{Request, Response, TEXT};
use crate::media::{Event, Webhooks};

pub fn answer(webhooks: Option<&Webhooks>, request: &mut Request) -> Result<Response, Response> {
    let webhooks = webhooks
        .ok_or_else(|| Response::refusal("404 Not Found", "to use this, mount with --webhooks"))?;
    if !matches!(request.method, "POST" | "PUT") {
        return Err(Response::wrong_method("POST, PUT", "send a webhook with POST"));
    }
    // A browser that knows the token would add it to another site's form, but no form is JSON.
    let kind = request.header("content-type").and_then(|it| it.split(';').next());
    if !kind.is_some_and(|it| it.trim().eq_ignore_ascii_case("application/json")) {
        let why = "send Content-Type: application/json";
        return Err(Response::refusal("415 Unsupported Media Type", why));
    }
    let event = Event::parse(&request.body()?);
    match event
        .map_err(|why| Response::refusal("400 Bad Request", &why))?
        .map(|it| webhooks.give(it))
    {
        None => Ok(Response::ok(TEXT, "this changes no file\n".into())),
        Some(true) => Ok(Response::accepted("the folder will be refreshed\n".into())),
        Some(false) => {
            Err(Response::refusal("503 Service Unavailable", "too many are waiting; try later"))
        }
    }
}
