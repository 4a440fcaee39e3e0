//! One run: set the scene, take the victim to a point, interrupt it there, and let the others act.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anonlock::State;
use nix::unistd::Pid;

use crate::actor::{Actor, Mode, Role, Shape};
use crate::board::{Board, NOTHING};
use crate::processes::{self, settle, wait_until};
use crate::scenarios::{Other, Scenario};
use crate::tracer::{Point, Tracer};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Interruption {
    /// The victim is stopped, and resumes while the others are still inside. The rival then dies.
    StopBeside,
    /// It is stopped, and resumes after they have come and gone.
    StopAndOvertake,
    Kill,
}

/// The victim's entry on the board.
const VICTIM: usize = 0;

struct Run<'a> {
    scenario: &'a Scenario,
    /// That of the next actor to start.
    role: Role,
    /// The entries of those who stay inside until they are let go, oldest first.
    staying: Vec<usize>,
    /// Those who must finish while the victim and the idle members are still attached.
    active: Vec<Pid>,
}

/// Returns where the victim was interrupted, or `None` if it finished before `goal`. It panics if
/// a check fails.
pub fn run(
    board: &'static Board,
    scenario: &Scenario,
    shape: Shape,
    interruption: Interruption,
    goal: &Point,
) -> Option<Point> {
    processes::start_clock();
    board.clear();
    let _ = std::fs::remove_file("lock");
    let pruned = [scenario.victim, scenario.rival].contains(&Actor::Pruner);
    let role = Role { board, index: VICTIM, shape, span: Some(scenario.span), pruned };
    let mut run = Run { scenario, role, staying: Vec::new(), active: Vec::new() };

    board.start.close();
    board.resume.close();
    board.end.close();
    let first = run.start(scenario.victim);
    wait_until("the victim is ready", || board.victim.load(SeqCst) != 0);
    let mut victim = Pid::from_raw(board.victim.load(SeqCst));
    scenario.others.iter().for_each(|&other| run.set_up(other));

    let mut tracer = Tracer::attach(victim, || board.start.open());
    let is_keeper = matches!(scenario.victim, Actor::Keeper(_));
    if is_keeper {
        victim = tracer.follow_fork();
    }
    // To be killed before a load is the same as to be killed after it.
    let loads = interruption != Interruption::Kill;
    let mut behind = true;
    let point = tracer.advance(goal, loads, || run.victim_sleeps(std::mem::take(&mut behind)));

    board.entries[VICTIM].exit.close();
    if point.is_some() && interruption == Interruption::Kill {
        let about_to_enter = tracer.is_about_to_write(board.entries[VICTIM].first_written());
        board.note_kill(victim.as_raw(), about_to_enter);
        let is_job = matches!(
            scenario.victim,
            Actor::Job(Mode::Write) | Actor::Keeper(Mode::Write) | Actor::UrgentJob
        );
        board.ignore_deaths.store(is_job, SeqCst);
        processes::kill_and_wait(victim);
        if is_keeper {
            processes::finish_or_die(first);
        }
    }
    let rival = run.meet_rival(interruption);
    tracer.detach();
    board.resume.open();
    settle();
    // It tests whatever hold the victim has got since.
    run.start_staying(scenario.latecomer);
    if interruption == Interruption::StopBeside
        && matches!(scenario.rival, Actor::Handle(_) | Actor::Barger(_))
    {
        run.kill_if_inside(rival);
    }
    run.finish();
    point
}

impl Run<'_> {
    fn start(&mut self, actor: Actor) -> Pid {
        let role = self.role;
        (self.role.index, self.role.span) = (role.index + 1, None);
        processes::fork(|| role.play(actor))
    }

    /// Starts one that stays inside, and returns when it has entered or waits.
    fn start_staying(&mut self, actor: Actor) -> Pid {
        self.role.board.entries[self.role.index].exit.close();
        self.staying.push(self.role.index);
        let pid = self.start(actor);
        self.active.push(pid);
        settle();
        pid
    }

    /// Starts one that stays, and makes sure that it has entered or is in the queue.
    fn arrive(&mut self, actor: Actor) -> Pid {
        let (entry, queued) = (&self.role.board.entries[self.role.index], queue_length());
        let pid = self.start_staying(actor);
        wait_until("an actor has arrived", || {
            entry.holds.load(SeqCst) != NOTHING || queue_length() > queued
        });
        settle();
        pid
    }

    fn set_up(&mut self, other: Other) {
        match other {
            Other::Ran(actor) => processes::finish(Some(self.start(actor))),
            Other::Died(actor) => {
                let pid = self.arrive(actor);
                self.staying.pop();
                self.kill(pid);
            }
            Other::Attached => {
                self.start(Actor::Idle);
                settle();
            }
            Other::Ahead(actor) => _ = self.arrive(actor),
            Other::Behind(_) => {}
        }
    }

    /// The first time, others join the queue. Each time, the next one in its way is let go,
    /// unless the victim is to give up.
    fn victim_sleeps(&mut self, first: bool) {
        if self.scenario.victim == Actor::Quitter {
            return;
        }
        settle();
        for other in self.scenario.others.iter().filter(|_| first) {
            if let Other::Behind(actor) = *other {
                self.start_staying(actor);
            }
        }
        self.let_go(1);
    }

    fn let_go(&mut self, count: usize) {
        for index in self.staying.drain(..count.min(self.staying.len())) {
            self.role.board.entries[index].exit.open();
        }
        settle();
    }

    /// While the victim is stopped or dead.
    fn meet_rival(&mut self, interruption: Interruption) -> Pid {
        let (earlier, rival) = (self.staying.len(), &self.role.board.entries[self.role.index]);
        let pid = self.start_staying(self.scenario.rival);
        self.let_go(earlier.min(1));
        let start = Instant::now();
        while interruption == Interruption::StopBeside
            && start.elapsed() < self.scenario.stop_for
            && rival.holds.load(SeqCst) == NOTHING
        {
            std::thread::sleep(Duration::from_millis(2));
        }
        if interruption == Interruption::StopAndOvertake {
            self.let_go(usize::MAX);
        }
        pid
    }

    /// Its death must be reported, whatever the victim has written since it resumed.
    fn kill_if_inside(&mut self, pid: Pid) {
        let mut entries = self.role.board.entries.iter();
        if entries.any(|it| it.pid.load(SeqCst) == pid.as_raw() && it.holds.load(SeqCst) != NOTHING)
        {
            self.kill(pid);
        }
    }

    fn kill(&mut self, pid: Pid) {
        self.active.retain(|&other| other != pid);
        processes::stop(pid);
        self.role.board.note_kill(pid.as_raw(), false);
        processes::kill_and_wait(pid);
    }

    /// Everyone must get the lock and leave. Then one more finds the file as they left it.
    fn finish(&mut self) {
        let board = self.role.board;
        self.staying.push(VICTIM);
        while !self.staying.is_empty() {
            self.let_go(1);
        }
        self.active.drain(..).for_each(|pid| processes::finish(Some(pid)));
        board.end.open();
        processes::finish(None);
        processes::finish(Some(self.start(Actor::Handle(Mode::Write))));
        assert!(!board.failed.load(SeqCst), "a process has failed");
    }
}

fn queue_length() -> usize {
    let members = anonlock::inspect("lock").map(|lock| lock.members).unwrap_or_default();
    members.iter().filter(|member| member.state == State::Waiting).count()
}
