//! Black-box tests: each starts the server as a process and talks to it over a socket.
//!
//! `scripts/test` installs the tools they need. These variables change a run:
//!
//! | Variable | Meaning | Default |
//! |---|---|---|
//! | `TEST_SERVER_BIN` | The server under test | the one Cargo built |
//! | `TEST_ORACLE_BIN` | The memcached that `differential` compares with | `memcached` |
//! | `TEST_SEEDS` | Seeds of the random tests, as `7` or `0..500` | `0..8` |
//! | `TEST_ETCD_OUTAGE` | Seconds for which a cluster must do without etcd | `10` |

mod abuse;
mod admin;
mod atomicity;
mod binary;
mod capacity;
mod clients;
mod clock;
mod cluster;
mod coded_planning;
mod coded_policy;
mod differential;
mod expiry;
mod http;
mod inspect;
mod library;
mod listeners;
mod numbers;
mod objects;
mod packaging;
mod partial;
mod process;
mod restart;
mod security;
mod sim;
mod stats;
mod support;
mod text;
mod turns;
mod udp;
