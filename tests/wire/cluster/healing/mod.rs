//! Clusters that start from one command line, and mend themselves.

/// Makes a test for each map store from each function that takes one.
macro_rules! for_each_store {
    ($($check:ident),+ $(,)?) => {
        $(mod $check {
            use crate::cluster::harness::MapStore;

            #[test]
            fn raft() {
                super::$check(MapStore::Embedded);
            }

            #[test]
            fn etcd() {
                super::$check(MapStore::Etcd);
            }
        })+
    };
}

mod cuts;
mod failover;
mod fleet;
mod replicas;
mod restarts;
mod settings;
