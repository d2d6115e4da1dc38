//! The console, in a real browser.

use super::harness::{BALLAST_ITEMS, Cluster, MapStore, SLOW};
use super::load::Load;
use crate::support::Server;
use crate::support::browser::Browser;

#[test]
fn an_operator_previews_and_makes_a_scale_out_while_clients_are_served() {
    let cluster = Cluster::start(MapStore::Embedded, &["a", "b"], SLOW);
    cluster.store_ballast("a");
    let browser = Browser::open(cluster.node("b").listener("http"));
    let load = Load::start(cluster.nodes());
    browser.expect("#nodes tr:nth-child(2)", "standby");
    browser.expect(".trend:first-child strong", "%");

    browser.click("[aria-label='Add b']");
    browser.expect("#change-summary", "will move");
    browser.expect("#change-nodes", "1,024 →");
    browser.screenshot("console-preview");
    assert!(cluster.status("a").plan.is_none(), "the preview started a plan");

    browser.click("#change-start");
    browser.expect("#plan-purpose", "add b");
    browser.screenshot("console-moving");
    browser.expect("#plan-state", "done");
    browser.expect("#nodes tr:nth-child(2)", "active");
    assert_eq!(cluster.status("a").owners(), ["a", "b"]);
    load.finish().assert_flawless();
    assert_eq!(cluster.ballast("b"), BALLAST_ITEMS);

    browser.click("#rebalance");
    browser.expect("#change-nodes", "→");
    browser.click("#change-close");
    browser.click("[aria-label='Remove a']");
    browser.expect("#change-nodes tr:first-child", "→ 0");
}

#[test]
fn it_asks_for_the_token_and_shows_a_key_as_text() {
    const KEY: &str = "<script>document.title='run'</script><img/src=x/onerror=alert(1)>";
    let server = Server::start("--http-listen 127.0.0.1:0 --http-token sesame");
    let browser = Browser::open(server.listener("http"));
    browser.enter("#token", "wrong");
    browser.expect("#login-problem", "wrong");
    browser.enter("#token", "sesame");
    browser.expect("#summary", "One server");

    server.client().retrieve(&format!("get{}", format!(" {KEY}").repeat(20_000)));
    browser.expect("#hot-keys", KEY);
    assert_eq!(browser.evaluate("document.querySelectorAll('main script, main img').length"), 0);
    assert_eq!(browser.evaluate("document.title"), "tidecache");
    browser.screenshot("console-lone");

    drop(server);
    browser.expect("#connection", "Disconnected");
}

#[test]
fn copies_and_cooperation_have_their_own_figures() {
    let flags = "--copies-scheme callback --cooperative-prefixes blk:";
    let cluster = Cluster::start(MapStore::Embedded, &["a", "b"], flags);
    cluster.client("b").set_many("blk:", 0..37, 0, 100);
    let browser = Browser::open(cluster.node("a").listener("http"));
    browser.expect("#sharing section:first-child", "Keys lent");
    browser.expect("#sharing section:last-child", "37");
}
