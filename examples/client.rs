//! A tour of the client.
//!
//! `cargo run --example client` starts a server of its own. Add `-- HOST:PORT` to use another.

use std::error::Error;
use std::time::Duration;

use tidecache::Server;
use tidecache::client::{Cas, Client, Options, Write};
use tidecache::config::{Config, CopyScheme};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let address = std::env::args().nth(1).map_or_else(start_server, Ok)?;
    let mut options = Options::new([address]);
    options.copies = CopyScheme::Callback;
    let client = Client::connect(options).await?;

    client.set("example:name", Write::new("tide").lifetime(Duration::from_secs(60))).await?;
    client.set("example:visits", Write::new("0").lifetime(Duration::from_secs(60))).await?;

    // These share one connection, and go out together.
    let visit = || client.increment("example:visits", 1);
    println!("visits: {:?}", tokio::try_join!(visit(), visit(), visit())?);

    // Change a value unless somebody else does first.
    while let Some(item) = client.get("example:name").await? {
        let longer = [&item.value[..], b"cache"].concat();
        if client.cas("example:name", item.cas, longer).await? == Cas::Stored {
            break;
        }
    }
    println!("{:?}", client.get_many(&["example:name", "example:absent"]).await?);

    // A key that is read often gets a copy in this process.
    for _ in 0..100 {
        client.get("example:name").await?;
    }
    println!("{:?}", client.stats());
    client.delete("example:name").await?;
    Ok(())
}

fn start_server() -> Result<String, Box<dyn Error>> {
    let mut config = Config::default();
    config.listen[0].address.set_port(0);
    let server = Server::bind(config)?;
    let address = server.addresses().next().ok_or("it has no listener")?;
    tokio::spawn(server.run(std::future::pending()));
    Ok(address.to_string())
}
