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

/// Active members in the `zones`, each of whose replicas is in step.
fn replicated(zones: &[&str], replicas: u8) -> Map {
    let member = |(number, zone): (u64, &&str)| Profile {
        release: RELEASE,
        zone: (*zone).to_owned(),
        ..profile(number)
    };
    let founders: Vec<_> = (1..).zip(zones).map(member).collect();
    let mut map = Map::found(9, founders[0].clone(), 256, true);
    map.set_replicas(replicas);
    edited(&map.with_founders(&founders[1..]), fill)
}

fn fill(map: &mut Map) {
    for partition in map.partitions() {
        map.unfilled(partition)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|it| assert!(map.put_in_step(partition, it)));
    }
}

#[test]
fn copies_and_voters_are_spread_over_zones_and_members() {
    let map = replicated(&["a", "a", "b", "b", "c", "c"], 2);
    let zone = |id: &NodeId| map.member(*id).unwrap().profile.zone.clone();
    let zones =
        |ids: &[NodeId]| ids.iter().map(zone).collect::<std::collections::BTreeSet<_>>().len();
    let copies = |partition| [map.in_step(partition), &[map.owner(partition)]].concat();
    assert!(map.partitions().all(|it| zones(&copies(it)) == 3));
    for member in &map.members {
        let held = map.partitions().filter(|&it| copies(it).contains(&member.id)).count();
        assert!((120..=136).contains(&held), "{held}");
    }
    let voters = &map.group.as_ref().unwrap().voters;
    assert_eq!((voters.len(), zones(voters)), (5, 3));
}

#[test]
fn a_lost_owners_partitions_go_to_replicas_and_are_due_to_it_when_it_is_back() {
    let before = replicated(&[""; 4], 1);
    let own: Vec<_> = before.partitions().filter(|&it| before.owner(it) == 2).collect();
    let after = edited(&before, |map| assert!(map.fail_over(2)));
    assert!(
        own.iter().all(|&it| before.in_step(it) == [after.owner(it)]
            && after.has_carried_on(it, before.term(it)))
    );
    let refilled = edited(&after, fill);
    assert!(refilled.partitions().all(|it| !refilled.is_short_of_replicas(it)));
    let elsewhere =
        Profile { process: 77, address: "new:1".to_owned(), ..before.members[1].profile.clone() };
    let back = edited(&after, |map| map.join(elsewhere, None).unwrap());
    assert_eq!(back.due_to(back.member_of(77).unwrap()), own);
}

#[test]
fn a_claim_lasts_only_while_every_stand_in_has_passed_its_notes_on() {
    let map = replicated(&[""; 4], 0);
    let own: Vec<_> = map.partitions().filter(|&it| map.owner(it) == 1).collect();
    let away = edited(&map, |map| map.leave(1, &Leave { saved: own.clone(), ..Leave::default() }));
    let claimed = |map: &Map| map.claims.iter().filter(|it| it.process == 1).count();
    let stood_in_by_2 = own.iter().filter(|&&it| away.owner(it) == 2).count();
    assert!(claimed(&away) == own.len() && stood_in_by_2 > 0);
    let noted =
        edited(&away, |map| map.leave(2, &Leave { noted: own.clone(), ..Leave::default() }));
    assert_eq!(claimed(&noted), own.len());
    for lost in [
        edited(&away, |map| map.leave(2, &Leave::default())),
        edited(&away, |map| assert!(map.fail_over(2))),
    ] {
        assert_eq!(claimed(&lost), own.len() - stood_in_by_2);
    }
    let returned = |resumes| {
        edited(&away, |map| map.join(Profile { process: 77, ..profile(1) }, resumes).unwrap())
    };
    assert_eq!([returned(Some(1)).claims.len(), returned(None).claims.len()], [own.len(), 0]);
}
