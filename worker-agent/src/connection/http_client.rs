//! The HTTP client for the handler's server.
//!
//! The address is fixed, and no redirect is followed, so a step can reach nothing else.

use std::{env, io, net::Ipv4Addr};

use http::{HeaderMap, HeaderName, HeaderValue, header, request, response};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper_util::rt::TokioIo;
use limpet_protocol::{HttpServer, MAX_STORED_OUTPUT_BYTES};
use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;

/// The length from which a value is redacted. A shorter value is no secret, and redacting it would garble messages.
const MIN_SECRET_BYTES: usize = 6;

/// A client for the server on localhost. It opens a new connection for each request.
pub struct Client {
    port: u16,
    /// The path for readiness and health checks. Without one, a check only opens a connection.
    pub ready_path: Option<String>,
    headers: HeaderMap,
    /// The values that the headers take from the environment.
    secrets: Vec<String>,
}

/// An HTTP response whose body may still be arriving.
pub struct Response {
    pub head: response::Parts,
    body: Incoming,
    bytes_read: usize,
    /// The connection is dropped with the response, which is how the server learns of a cancellation.
    _connection: AbortOnDropHandle<hyper::Result<()>>,
}

/// The error for a response body that is larger than a step's output may be.
#[derive(Debug, thiserror::Error)]
#[error("the response is over the limit of {MAX_STORED_OUTPUT_BYTES} bytes")]
pub struct ResponseTooLarge;

/// Why a configured header cannot be sent.
#[derive(Debug, thiserror::Error)]
pub enum HeaderError {
    #[error("the header {header} needs the variable {variable}, which is not set")]
    MissingVariable { header: String, variable: String },
    #[error("the header {header} contains a character that HTTP does not allow")]
    InvalidCharacter { header: String },
}

impl Client {
    /// Creates a client, and expands the `$(NAME)` references in the configured headers.
    pub fn new(server: &HttpServer) -> Result<Self, HeaderError> {
        let mut headers = HeaderMap::new();
        let mut secrets = Vec::new();
        for (name, template) in &server.headers {
            let mut text = String::new();
            for (literal, variable) in split_template(template) {
                text.push_str(literal);
                let Some(variable) = variable else { continue };
                let missing = |_| HeaderError::MissingVariable { header: name.clone(), variable: variable.into() };
                // A Secret that was made from a file often ends with a newline.
                let value = env::var(variable).map_err(missing)?.trim().to_owned();
                text.push_str(&value);
                secrets.push(value);
            }
            let invalid = || HeaderError::InvalidCharacter { header: name.clone() };
            let value = HeaderValue::from_str(text.trim()).map_err(|_| invalid())?;
            headers.insert(HeaderName::try_from(name).map_err(|_| invalid())?, value);
        }
        secrets.retain(|secret| secret.len() >= MIN_SECRET_BYTES);
        Ok(Self { port: server.port, ready_path: server.ready.clone(), headers, secrets })
    }

    pub async fn connect(&self) -> io::Result<TcpStream> {
        TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).await
    }

    /// Sends a request, and returns once the status and the headers of the response have arrived.
    pub async fn send(&self, request: request::Builder, body: Vec<u8>) -> anyhow::Result<Response> {
        let host = format!("127.0.0.1:{}", self.port);
        let mut request = request.header(header::HOST, host).body(Full::<Bytes>::from(body))?;
        request.headers_mut().extend(self.headers.clone());
        let socket = self.connect().await?;
        socket.set_nodelay(true)?;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
        let connection = AbortOnDropHandle::new(tokio::spawn(connection));
        let (head, body) = sender.send_request(request).await?.into_parts();
        Ok(Response { head, body, bytes_read: 0, _connection: connection })
    }

    /// Removes the secrets from a server's message, because some servers repeat the key that they reject.
    pub fn redact(&self, text: &str) -> String {
        self.secrets.iter().fold(text.into(), |text, secret| text.replace(secret, "[redacted]"))
    }
}

impl Response {
    /// Returns the next chunk of the body, or `None` at its end.
    pub async fn read(&mut self) -> anyhow::Result<Option<Bytes>> {
        while let Some(frame) = self.body.frame().await {
            if let Ok(bytes) = frame?.into_data() {
                self.bytes_read += bytes.len();
                anyhow::ensure!(self.bytes_read <= MAX_STORED_OUTPUT_BYTES, ResponseTooLarge);
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    pub async fn read_to_end(&mut self) -> anyhow::Result<Vec<u8>> {
        let mut body = Vec::new();
        while let Some(bytes) = self.read().await? {
            body.extend_from_slice(&bytes);
        }
        Ok(body)
    }

    pub fn header(&self, name: HeaderName) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    /// Returns whether only closing the connection ends the body, so that a crash looks like a complete response.
    pub fn ends_with_connection(&self) -> bool {
        self.header(header::CONTENT_LENGTH).or(self.header(header::TRANSFER_ENCODING)).is_none()
    }
}

/// Returns the environment variables that the configured headers refer to. Commands and scripts are not given them.
pub fn secret_variables(server: &HttpServer) -> Vec<String> {
    let pieces = server.headers.values().flat_map(|template| split_template(template));
    pieces.filter_map(|(_, variable)| variable.map(String::from)).collect()
}

/// Splits a value into plain texts, each with the `$(NAME)` that follows it. As in a pod's spec, `$$` is one `$`.
fn split_template(mut template: &str) -> Vec<(&str, Option<&str>)> {
    let mut pieces = Vec::new();
    while let Some((before, after)) = template.split_once('$') {
        if let Some((variable, rest)) = after.strip_prefix('(').and_then(|rest| rest.split_once(')')) {
            pieces.push((before, Some(variable)));
            template = rest;
        } else {
            pieces.push((&template[..=before.len()], None));
            template = after.strip_prefix('$').unwrap_or(after);
        }
    }
    pieces.push((template, None));
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_names_variables_as_a_pod_spec_does() {
        let expected = [("Bearer ", Some("KEY")), (" $", None), ("(KEPT) 5$", None), (" $", None), ("(", None)];
        assert_eq!(split_template("Bearer $(KEY) $$(KEPT) 5$ $("), expected);
    }
}
