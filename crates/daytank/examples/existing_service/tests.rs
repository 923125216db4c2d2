use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase, backends, eventually};

const USERS: usize = 20;
const ROUNDS: usize = 500;

struct Client(BufReader<TcpStream>);

impl Client {
    fn to(address: &str) -> Self {
        Self(BufReader::new(TcpStream::connect(address).unwrap()))
    }

    fn call(&mut self, request: &str, body: &str) -> String {
        let headers = format!("content-type: application/json\r\ncontent-length: {}", body.len());
        let sent = format!("{request} HTTP/1.1\r\nhost: test\r\n{headers}\r\n\r\n{body}");
        self.0.get_mut().write_all(sent.as_bytes()).unwrap();
        let lines = (&mut self.0).lines().map(Result::unwrap);
        let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        assert!(head[0].starts_with("HTTP/1.1 20"), "{request}: {head:?}");
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
        let mut reply = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut reply).unwrap();
        String::from_utf8(reply).unwrap()
    }
}

fn user(id: usize, karma: usize) -> String {
    format!(r#"{{"id":{id},"team":"red","karma":{karma}}}"#)
}

#[tokio::main]
async fn serve(role: &Role) {
    let service = super::service(role.argument()).await.unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    role.say(&listener.local_addr().unwrap().to_string());
    axum::serve(listener, service).await.unwrap();
}

#[test]
fn each_process_reads_its_own_writes_at_once_and_the_others_soon() {
    if let Some(role) = Role::current() {
        return serve(&role);
    }
    for backend in backends().into_iter().filter(|backend| *backend == Backend::Postgres) {
        let database = TestDatabase::new(backend);
        let processes = [(); 2].map(|()| {
            let mut process = ChildProcess::spawn("service", database.url());
            (process.hear(), process)
        });
        let client = |id: usize| Client::to(&processes[id % 2].0);
        for id in 1..=USERS {
            assert_eq!(client(id).call("POST /users", r#"{"team": "red"}"#), user(id, 0));
            assert!(client(id).call("GET /teams/red", "").contains(&user(id, 0)));
        }
        std::thread::scope(|scope| {
            for id in 1..=USERS {
                let mut client = client(id);
                scope.spawn(move || {
                    for karma in 1..=ROUNDS {
                        client.call(&format!("POST /users/{id}/karma"), "1");
                        assert_eq!(client.call(&format!("GET /users/{id}"), ""), user(id, karma));
                    }
                });
            }
        });
        let team =
            format!("[{}]", Vec::from_iter((1..=USERS).map(|id| user(id, ROUNDS))).join(","));
        eventually(|| [0, 1].iter().all(|&id| client(id).call("GET /teams/red", "") == team));
    }
}
