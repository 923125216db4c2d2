use daytank_testkit::{ChildProcess, Role};

#[test]
fn a_child_talks_with_its_parent() {
    if let Some(role) = Role::current() {
        while let Some(line) = role.hear() {
            role.say(&format!("{} {} {line}", role.name(), role.argument()));
        }
        return;
    }
    let mut child = ChildProcess::spawn("echo", "of");
    child.say("this");
    assert_eq!(child.hear(), "echo of this");
    child.join();
}

#[test]
#[should_panic(expected = "the child `quitter` failed")]
fn a_failed_child_fails_its_parent() {
    if Role::current().is_some() {
        std::process::exit(3);
    }
    ChildProcess::spawn("quitter", "").join();
}
