use std::net::TcpListener;
use std::time::Duration;

use daytank_model::{ErrorKind, ObjectStore, check_object_store};
use daytank_redis::{RedisStore, redis_store};
use daytank_testkit::{Proxy, RedisCluster, RedisServer, eventually, has_redis};

use crate::{get, put};

/// Names that would break a hash tag, or be mistaken for each other once escaped.
const SETS: [&str; 12] = ["", "{", "}", "{}", "}{", "{a}b", "a", "b", "c", "%7B", "a}:head", "é "];

fn filled(cluster: &RedisCluster) -> std::sync::Arc<dyn ObjectStore> {
    let store = redis_store(cluster.nodes()[0].url()).unwrap();
    SETS.iter().for_each(|set| put(&*store, set, set).unwrap());
    assert!(cluster.nodes().iter().all(|node| node.query::<u32>("DBSIZE") > 0));
    store
}

/// How many sets cannot be read. Each of the others has to have its object.
fn unreadable(store: &dyn ObjectStore) -> usize {
    let is_unreadable = |set: &&&str| match get(store, set) {
        Ok(found) if found.as_deref() == Some(set) => false,
        Err(error) if error.kind() == ErrorKind::Unavailable => true,
        other => panic!("{set:?} gives {other:?}"),
    };
    SETS.iter().filter(is_unreadable).count()
}

fn id(node: &RedisServer) -> String {
    node.query("CLUSTER MYID")
}

#[test]
fn the_store_conforms_and_outlives_a_killed_node() {
    if !has_redis() {
        return;
    }
    let cluster = RedisCluster::start();
    let (store, nodes) = (filled(&cluster), cluster.nodes());
    check_object_store(&*store).unwrap();
    assert_eq!(unreadable(&*store), 0);

    let silent = Proxy::start(nodes[0].port());
    silent.stall_all();
    let builder = RedisStore::builder().url(format!("redis://127.0.0.1:{}", silent.port()));
    let builder = builder.url(nodes[1].url()).timeout(Duration::from_secs(1));
    assert_eq!(unreadable(&*builder.open().unwrap()), 0);

    let sets_there = nodes[0].query::<Vec<String>>("KEYS daytank:*:values").len();
    nodes[0].kill();
    assert_eq!(unreadable(&*store), sets_there);
    assert_eq!(SETS.iter().filter(|set| put(&*store, set, set).is_err()).count(), sets_there);
    let newcomer = RedisStore::builder().url(nodes[0].url()).url(nodes[1].url()).open().unwrap();
    assert_eq!(unreadable(&*newcomer), sets_there);

    nodes[0].resume();
    eventually(|| unreadable(&*store) + unreadable(&*newcomer) == 0);
    check_object_store(&*store).unwrap();
}

#[test]
fn a_set_is_followed_to_a_promoted_replica_and_through_a_move_of_its_slot() {
    if !has_redis() {
        return;
    }
    let mut cluster = RedisCluster::start();
    let store = filled(&cluster);
    cluster.add_node();
    cluster.wait_until_whole();
    let [first, from, to, replica] = cluster.nodes() else { unreachable!() };

    let slot: u32 = first.query("CLUSTER KEYSLOT daytank:{1:nomad}:head");
    put(&*store, "nomad", "moved").unwrap();
    to.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
    from.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
    let hasty = RedisStore::builder().url(first.url()).timeout(Duration::from_millis(100));
    let hasty = hasty.open().unwrap();
    for key in from.query::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 10")) {
        from.run(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000", to.port()));
        assert!(get(&*hasty, "nomad").is_err());
    }
    for node in [to, from] {
        node.run(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to)));
    }
    assert_eq!(get(&*store, "nomad").unwrap().unwrap(), "moved");

    replica.run(&format!("CLUSTER REPLICATE {}", id(first)));
    eventually(|| replica.query::<String>("INFO replication").contains("link_status:up"));
    first.kill();
    assert!(unreadable(&*store) > 0);
    replica.run("CLUSTER FAILOVER TAKEOVER");
    eventually(|| unreadable(&*store) == 0);
}

#[test]
fn a_tls_node_at_an_address_that_its_certificate_lacks_must_have_a_name_of_the_cluster() {
    if !has_redis() {
        return;
    }
    let cases = [("localhost", "\"\"", true), ("own", "own", true), ("stranger", "\"\"", false)];
    for (certified, announced, is_reached) in cases {
        let (folder, mut roots) = (tempfile::tempdir().unwrap(), String::new());
        let [(seed, _), (holder, bus)] = ["localhost", certified].map(|name| {
            let file = tempfile::NamedTempFile::new_in(&folder).unwrap().keep().unwrap().1;
            let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
            std::fs::write(&file, made.cert.pem() + &made.signing_key.serialize_pem()).unwrap();
            roots += &made.cert.pem();
            let bus = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
            let node = RedisServer::start_with(&format!(
                "tls-port SPARE_PORT\ntls-auth-clients no\ntls-cert-file {file:?}\n\
                 tls-key-file {file:?}\nuser app on >secret ~* +@all\ncluster-enabled yes\n\
                 cluster-port {bus}\ncluster-announce-bus-port {bus}\n\
                 cluster-announce-port SPARE_PORT\ncluster-announce-hostname {announced}"
            ));
            (node, bus)
        });
        holder.run("CLUSTER ADDSLOTSRANGE 0 16383");
        seed.run(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", holder.spare_port()));
        for node in [&seed, &holder] {
            eventually(|| node.query::<String>("CLUSTER INFO").contains("cluster_state:ok"));
        }
        let url = format!("rediss://app:secret@localhost:{}", seed.spare_port());
        let store = RedisStore::builder().url(url).root_certificates_pem(roots).open().unwrap();
        if is_reached {
            check_object_store(&*store).unwrap();
            assert!(holder.query::<String>("CLIENT LIST").contains("user=app"));
        } else {
            let error = get(&*store, "s").unwrap_err();
            assert!(error.to_string().contains("not valid for name"), "{error}");
        }
    }
}
