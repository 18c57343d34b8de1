//! Starts the handler, watches it, and starts it again.

use std::{
    env, fs, io,
    process::Stdio,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::StreamExt;
use limpet_protocol::{HandlerConfig, Health, MAX_CHECKPOINT_BYTES, MAX_OUTPUT_BYTES};
use tokio::{
    net::{UnixListener, unix::OwnedReadHalf},
    time::{sleep, timeout},
};
use tokio_util::codec::{FramedRead, LinesCodec};

use super::{
    Departure, check_health,
    connection::{Connection, Death, Transport},
    python,
    server::{self, Client},
    wire::{self, FromHandler},
};
use crate::{
    agent::Agent,
    clip, lock,
    logs::Logs,
    process::{Launch, Program, Tree},
};

const HEALTH_INTERVAL: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
/// Also how long a handler must serve for its earlier faults to be forgotten.
const MAX_BACKOFF: Duration = Duration::from_secs(60);
const MAX_LINE_BYTES: usize = 2 * MAX_OUTPUT_BYTES;
/// These keep a heartbeat small.
const MAX_NAMES: usize = 1000;
const MAX_NAME_CHARS: usize = 253;

type Lines = FramedRead<OwnedReadHalf, LinesCodec>;

pub async fn supervise(agent: Arc<Agent>) {
    let Some(config) = &agent.config.handler else { return };
    let mut backoff = FIRST_BACKOFF;
    while !agent.shutdown.is_cancelled() {
        let (fault, served) = match live_once(&agent, config).await {
            Ok(end) => end,
            Err(error) => (Some(("SetupFailed", format!("the handler could not start: {error}"))), Duration::ZERO),
        };
        if served > MAX_BACKOFF {
            backoff = FIRST_BACKOFF;
        }
        if let Some((reason, message)) = fault {
            tracing::warn!(?backoff, "{message}");
            agent.handler.send_modify(|state| {
                state.health = Health::Unhealthy { reason: reason.into(), message };
                state.failed_starts = state.failed_starts.map(|count| count.saturating_add(1));
            });
            agent.shutdown.run_until_cancelled(sleep(backoff)).await;
            backoff = MAX_BACKOFF.min(backoff * 2);
        }
    }
}

/// Runs one handler process. Returns its fault, if it had one, and for how long it served.
async fn live_once(agent: &Agent, config: &HandlerConfig) -> io::Result<(Option<(&'static str, String)>, Duration)> {
    let client = config.http.as_ref().map(Client::new).transpose().map_err(io::Error::other)?;
    let (listener, launch) = prepare(agent, config)?;
    let mut tree = Tree::start(&launch, Stdio::piped).await?;
    let logs = Logs::forward(&mut tree, agent.printer("handler"), None);

    let limit = Duration::from_millis(config.setup_timeout_ms);
    let greeting = tokio::select! {
        greeting = timeout(limit, greet(client, &listener)) => greeting.unwrap_or_else(|_| {
            Err(Departure::faulty("SetupTimeout", format!("was not ready within its setupTimeout of {limit:?}")))
        }),
        _ = tree.wait() => Err(Departure::exited("SetupFailed")),
        () = agent.shutdown.cancelled() => Err(Departure::planned("was shut down")),
    };
    let ready_at = Instant::now();
    let (departure, connection) = match greeting {
        Ok((transport, lines, tasks)) => {
            let connection = Arc::new(Connection::new(transport, tree.watch(), logs.tap.clone()));
            let departure = tokio::select! {
                departure = serve(agent, &connection, lines, tasks) => departure,
                // A server has no socket whose end would tell.
                _ = tree.wait(), if config.http.is_some() => Departure::exited("Crashed"),
            };
            (departure, Some(connection))
        }
        Err(departure) => (departure, None),
    };

    lock(&agent.warmth).clear();
    agent.handler.send_modify(|state| {
        state.restarts += 1;
        state.connection = None;
        if state.health == Health::Ready {
            state.health = Health::Starting;
        }
    });
    let is_own_exit = departure.cause.is_none();
    if is_own_exit {
        // It is on its way out. A signal now would hide its own exit code.
        let _ = timeout(Duration::from_secs(1), tree.wait()).await;
    }
    let exit = tree.stop().await;
    agent.check_accounted_for(&exit);
    let message = match departure.cause {
        Some(cause) => format!("the handler {cause}"),
        None if agent.shutdown.is_cancelled() => format!("the handler {exit}"),
        None => logs.explain(format!("the handler {exit}")).await,
    };
    if let Some(connection) = connection {
        let _ = connection.death.set(Death { account: message.clone(), is_own_exit });
    }
    Ok((departure.fault.map(|reason| (reason, message)), ready_at.elapsed()))
}

fn prepare(agent: &Agent, config: &HandlerConfig) -> io::Result<(UnixListener, Launch)> {
    let (python, socket) = (agent.config.scratch.join("python"), agent.config.scratch.join("handler.sock"));
    python::install(&python)?;
    // There is none before the first start.
    let _ = fs::remove_file(&socket);
    let listener = UnixListener::bind(&socket)?;

    let inherited = env::var("PYTHONPATH").ok().filter(|path| !path.is_empty());
    let own = [
        ("LIMPET_SOCKET", socket.display().to_string()),
        ("LIMPET_SLOTS", agent.config.slots.to_string()),
        ("LIMPET_CACHE_KEYS", config.cache_keys.to_string()),
        ("LIMPET_MAX_OUTPUT_BYTES", MAX_OUTPUT_BYTES.to_string()),
        ("LIMPET_MAX_CHECKPOINT_BYTES", MAX_CHECKPOINT_BYTES.to_string()),
        ("PYTHONPATH", [python.display().to_string()].into_iter().chain(inherited).collect::<Vec<_>>().join(":")),
        ("PYTHONUNBUFFERED", "1".into()),
    ];
    let mut env = agent.common_env();
    env.extend(own.map(|(name, value)| (name.into(), value)));
    Ok((listener, Launch { program: Program::Command(config.command.clone()), env, hidden: Vec::new(), folder: None }))
}

async fn greet(
    client: Option<Client>,
    listener: &UnixListener,
) -> Result<(Transport, Option<Lines>, Vec<String>), Departure> {
    if let Some(client) = client {
        server::wait_until_ready(&client).await;
        return Ok((Transport::Http(client), None, Vec::new()));
    }
    let failed = |cause| Departure::faulty("SetupFailed", cause);
    let (socket, _) = listener.accept().await.map_err(|error| failed(format!("could not connect: {error}")))?;
    let (reader, writer) = socket.into_split();
    let mut lines = FramedRead::new(reader, LinesCodec::new_with_max_length(MAX_LINE_BYTES));
    match read(&mut lines, "SetupFailed").await? {
        FromHandler::Ready(ready) if ready.protocol == wire::VERSION => {
            Ok((Transport::Socket { writer, supports: ready.supports }, Some(lines), bounded(ready.tasks)))
        }
        FromHandler::Ready(ready) => Err(failed(format!("speaks protocol {}, not {}", ready.protocol, wire::VERSION))),
        _ => Err(failed("did not begin with a ready message".into())),
    }
}

async fn serve(agent: &Agent, connection: &Arc<Connection>, lines: Option<Lines>, tasks: Vec<String>) -> Departure {
    let listen = async {
        let Some(mut lines) = lines else { return std::future::pending().await };
        loop {
            let message = read(&mut lines, "Crashed").await?;
            match (message.call(), message) {
                (Some(id), answer) => connection.deliver(id, answer),
                (None, FromHandler::Warm { keys }) => lock(&agent.warmth).set_cached(bounded(keys)),
                (None, _) => {}
            }
        }
    };
    let check = async || match &connection.client {
        Some(client) => server::check_health(client, connection).await,
        None => check_health(connection).await,
    };
    let watch_health = async {
        check().await?;
        tracing::info!(?tasks, "the handler is ready");
        agent.handler.send_modify(|state| {
            (state.health, state.tasks, state.connection) = (Health::Ready, tasks, Some(Arc::clone(connection)));
            state.failed_starts = None;
        });
        loop {
            sleep(HEALTH_INTERVAL).await;
            check().await?;
        }
    };
    // Its exit shows as the end of the socket, after its last answers: the keeper ends any child that shares it.
    let end: Result<std::convert::Infallible, Departure> = tokio::select! {
        end = listen => end,
        end = watch_health => end,
        departure = connection.dismissal.wait() => Err(departure.clone()),
        () = agent.shutdown.cancelled() => Err(Departure::planned("was shut down")),
    };
    let Err(departure) = end;
    departure
}

async fn read(lines: &mut Lines, fault: &'static str) -> Result<FromHandler, Departure> {
    match lines.next().await {
        Some(Ok(line)) if line.trim().is_empty() => Ok(FromHandler::Unknown),
        Some(Ok(line)) => wire::parse(&line).map_err(|cause| Departure::faulty(fault, cause)),
        Some(Err(tokio_util::codec::LinesCodecError::MaxLineLengthExceeded)) => {
            Err(Departure::faulty(fault, format!("sent a line of more than {MAX_LINE_BYTES} bytes")))
        }
        Some(Err(_)) | None => Err(Departure::exited(fault)),
    }
}

fn bounded(names: Vec<String>) -> Vec<String> {
    names.into_iter().take(MAX_NAMES).map(|name| clip(&name, MAX_NAME_CHARS)).collect()
}
