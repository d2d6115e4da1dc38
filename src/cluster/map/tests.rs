//! What edits make of a map.

use super::*;

pub(in crate::cluster) fn profile(number: u64) -> Profile {
    Profile {
        process: number,
        name: format!("node-{number}"),
        address: format!("node-{number}:7000"),
        memory_bytes: 64 << 20,
        network_bytes_per_second: 1_000_000,
        ..Profile::default()
    }
}

fn edited(map: &Map, edit: impl FnOnce(&mut Map)) -> Map {
    let next = map.successor(|map| {
        edit(map);
        Ok::<_, ()>(())
    });
    next.inspect(|next| next.check().unwrap()).unwrap()
}

/// Three members, with partitions 0 and 1 on their way from the first to the others.
fn migrating() -> Map {
    edited(&Map::found(9, profile(1), 8, true), |map| {
        (2..=3).for_each(|number| map.join(profile(number), None).unwrap());
        map.members.iter_mut().for_each(|it| it.role = Role::Active);
        let give = |partition, to| Move::new(partition, 1, to, 5);
        map.start_plan("add".to_owned(), vec![give(0, 2), give(1, 3)]);
    })
}

#[test]
fn a_lost_source_leaves_moving_partitions_to_their_targets_and_the_rest_in_a_new_term() {
    let map = edited(&migrating(), |map| assert!(map.fail_over(1)));
    assert_eq!(map.owners, [2, 3, 2, 3, 2, 3, 2, 3]);
    assert_eq!(map.terms, [2, 2, 3, 3, 3, 3, 3, 3]);
    assert_eq!((map.leader, map.cas_floor), (Some(2), CAS_WINDOW));
    let plan = map.plan.unwrap();
    assert!(plan.failure.unwrap().contains("node-1"));
    assert_eq!((plan.moves_made, plan.bytes_moved), (0, 0));
}

#[test]
fn a_lost_target_costs_the_source_nothing() {
    let map = edited(&migrating(), |map| assert!(map.fail_over(2)));
    assert_eq!((&map.owners[..], &map.terms[..]), (&[1; 8][..], &[1; 8][..]));
    assert_eq!(map.moves().len(), 1);
}

#[test]
fn a_restarted_member_is_a_new_one_with_the_old_partitions() {
    let map = Map::found(9, profile(1), 4, true);
    let map = edited(&map, |map| map.join(Profile { process: 77, ..profile(1) }, None).unwrap());
    assert_eq!((map.members.len(), map.leader, map.discovery_version), (1, Some(2), 2));
    assert_eq!((map.owners, map.terms), (vec![2; 4], vec![3; 4]));
}

#[test]
fn a_contradictory_map_is_refused() {
    let faults: [fn(&mut Map); 5] = [
        |map| map.version += 1,
        |map| map.owners[3] = 99,
        |map| map.terms.truncate(2),
        |map| map.members.reverse(),
        |map| map.plan.as_mut().unwrap().moves[1].partition = 0,
    ];
    for fault in faults {
        let mut map = migrating();
        fault(&mut map);
        assert!(map.check().is_err());
    }
}
