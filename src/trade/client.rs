//! Reaching one's own agent, or asking any daemon how it is.

use std::{
    fs::File,
    io::{BufRead, BufReader, IsTerminal, Write},
    net::Ipv4Addr,
    os::fd::AsFd,
    path::PathBuf,
    time::Duration,
};

use earnest_proto::agent::v1::trader_service_client::TraderServiceClient;
use earnest_service::{AgentClient, Bearer, Dialler, Token};
use tonic::{service::interceptor::InterceptedService, transport::Channel};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::{
    output::{Exit, Failure, say},
    serve::agent_setup::Setup,
};

/// Which agent to talk to, and how to print its answer.
#[derive(Debug, clap::Args)]
pub(crate) struct Connection {
    /// The agent's configuration file, which gives its address and token
    #[arg(long, global = true, value_name = "FILE", env = "EARNEST_CONFIG", default_value = "agent.toml")]
    config: PathBuf,
    /// The agent's control address, in place of the configuration's
    #[arg(long, global = true, value_name = "ADDRESS")]
    agent: Option<String>,
    /// The file that holds its token, in place of the configuration's
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The certificate to trust there
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

/// The two services of an agent's control port.
#[derive(Clone)]
pub(crate) struct Agent {
    pub(crate) api: AgentClient,
    pub(crate) trader: TraderServiceClient<InterceptedService<Channel, Bearer>>,
}

/// Asks a question on the terminal or on standard input, and fails unless the answer is yes. `undone` is what then
/// does not happen, such as "nothing was signed".
pub(crate) fn confirm(question: &str, undone: &str) -> Result<(), Failure> {
    say!("{question} [y/N]");
    read_answer(std::io::stdin().lock(), undone)
}

/// The terminal of whoever runs the command, wherever its input and output go.
pub(crate) fn terminal() -> Option<File> {
    let stdin = std::io::stdin();
    match stdin.is_terminal() {
        true => stdin.as_fd().try_clone_to_owned().ok().map(File::from),
        false => File::options().read(true).write(true).open("/dev/tty").ok(),
    }
}

/// As [`confirm`], on a terminal.
pub(crate) fn confirm_on(mut terminal: File, question: &str, undone: &str) -> Result<(), Failure> {
    writeln!(terminal, "{question} [y/N]").map_err(Failure::input)?;
    read_answer(BufReader::new(terminal), undone)
}

fn read_answer(mut answers: impl BufRead, undone: &str) -> Result<(), Failure> {
    let mut answer = String::new();
    if answers.read_line(&mut answer).map_err(Failure::input)? == 0 {
        return Err(Failure::input(format!("there is no answer, so {undone}; --yes goes on without asking")));
    }
    if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        Ok(())
    } else {
        Err(Failure::unfinished(undone))
    }
}

impl Connection {
    pub(crate) async fn open(&self) -> Result<Agent, Failure> {
        let (address, token_file, ca) = match (self.agent.clone(), self.token_file.clone()) {
            (Some(address), Some(token_file)) => (address, token_file, self.ca.clone()),
            (address, token_file) => {
                let config = Setup::read(&self.config)?.config;
                let mut own = config.control_address();
                if own.ip().is_unspecified() {
                    own.set_ip(Ipv4Addr::LOCALHOST.into());
                }
                let ca = self.ca.clone().or(config.control.tls.as_ref().map(|tls| tls.cert.clone()));
                (address.unwrap_or(own.to_string()), token_file.unwrap_or(config.token_path()), ca)
            }
        };
        let dialler = Dialler::new(&address, ca.as_deref())?;
        // An agent that was started a moment ago may not have its port yet.
        let mut answer = probe(&dialler).await;
        for _ in 0..30 {
            if answer.is_ok() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
            answer = probe(&dialler).await;
        }
        answer.map_err(|why| {
            Failure::unfinished(format!(
                "no agent answers at {address} ({why}); is `earnest party-agent` running?"
            ))
        })?;
        let token = Token::read(&token_file)?;
        Ok(Agent {
            api: dialler.agent(&token),
            trader: TraderServiceClient::with_interceptor(dialler.channel(), token.bearer()),
        })
    }
}

async fn probe(dialler: &Dialler) -> Result<ServingStatus, String> {
    let mut client = HealthClient::new(dialler.channel());
    let answer =
        tokio::time::timeout(Duration::from_secs(5), client.check(HealthCheckRequest::default())).await;
    let answer =
        answer.map_err(|_| "it is silent")?.map_err(|status| earnest_service::status_text(&status))?;
    Ok(answer.get_ref().status())
}

#[derive(Debug, clap::Args)]
pub(crate) struct HealthArgs {
    /// A daemon's gRPC address
    address: String,
    /// The certificate to trust there
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub(crate) async fn health(args: HealthArgs) -> Result<Exit, Failure> {
    let status =
        probe(&Dialler::new(&args.address, args.ca.as_deref())?).await.map_err(Failure::unfinished)?;
    say!("{}", status.as_str_name());
    Ok(if status == ServingStatus::Serving { Exit::Held } else { Exit::Unfinished })
}
