//! Opening a link to a server's port for clients: TLS, the login, and the switch to frames.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsConnector;

use super::{Error, Options};
use crate::base::pem;
use crate::config::tls::name_of_host;
use crate::peer::{Network, Stream, Tcp};
use crate::protocol::{LINK_COMMAND, LINK_REPLY};

const MAX_LINE_BYTES: usize = 256;

pub(super) struct Dial {
    tls: Option<(TlsConnector, Option<ServerName<'static>>)>,
    login: Option<String>,
}

impl Dial {
    pub(super) fn new(options: &Options) -> Result<Self, Error> {
        let connector = |tls: &super::Tls| {
            let identity = tls.identity.as_ref().map(|(chain, key)| (&**chain, key.expose()));
            let config =
                pem::Tls { ca: tls.ca.as_deref(), identity, reloadable: None }.config(true)?;
            let name = tls.server_name.clone().map(ServerName::try_from).transpose();
            let name = name.map_err(|error| format!("the server name: {error}"))?;
            Ok((Arc::new(config).into(), name))
        };
        let login = options.login.as_ref().map(|(user, password)| {
            let both = format!("{user} {}", password.expose());
            format!("set login 0 0 {}\r\n{both}\r\n", both.len())
        });
        let tls = options.tls.as_ref().map(connector).transpose().map_err(Error::Options)?;
        Ok(Self { tls, login })
    }
}

#[async_trait]
impl Network for Dial {
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>> {
        let mut stream = Tcp.connect(address).await?;
        if let Some((connector, name)) = &self.tls {
            let name = name.clone().map_or_else(|| name_of_host(address), Ok)?;
            let secured = connector.connect(name, stream).await;
            stream = Box::new(pem::Explained(secured.map_err(pem::in_plain_words)?));
        }
        let ask_for_link = format!("{LINK_COMMAND} 1\r\n");
        let mut reply = exchange(&mut stream, &ask_for_link).await?;
        // A server without logins would store the password as an item, so it must ask first.
        if let Some(login) = self.login.as_ref().filter(|_| reply.contains("unauthenticated")) {
            reply = exchange(&mut stream, login).await?;
            if reply == "STORED\r\n" {
                reply = exchange(&mut stream, &ask_for_link).await?;
            }
        }
        match &*reply {
            LINK_REPLY => Ok(stream),
            "ERROR\r\n" => Err(io::Error::other("it is not a tidecache")),
            line => Err(io::Error::other(format!("it says {}", line.trim_end().escape_debug()))),
        }
    }
}

/// Sends a command, and reads no further than the end of a line.
async fn exchange(stream: &mut Box<dyn Stream>, command: &str) -> io::Result<String> {
    stream.write_all(command.as_bytes()).await?;
    stream.flush().await?;
    let mut line = Vec::new();
    while !line.ends_with(b"\n") && line.len() < MAX_LINE_BYTES {
        line.push(stream.read_u8().await?);
    }
    Ok(String::from_utf8_lossy(&line).into_owned())
}
