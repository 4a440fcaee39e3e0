//! Every state of one process, found by replay, with those that have the same future merged.
//!
//! A log remembers replies that no longer matter, and would multiply the states of a search by
//! thousands. So each call is replayed once against every sequence of replies, and the resulting
//! tree is folded from its leaves: nodes with the same access and the same successors become one.

use itertools::{Itertools, repeat_n};
use rustc_hash::FxHashMap;

use crate::process::{Algorithm, Model, Move, Phase, Process};
use crate::replay::{Access, MINE, Value};

/// The most registers that a search can have.
pub const MAX_M: usize = 8;

pub type NodeId = u16;
pub const VACANT: NodeId = 0;
/// The successor after a reply that [`learn`] ruled out.
pub const RULED_OUT: NodeId = NodeId::MAX;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Node {
    pub critical: bool,
    pub may_rest: bool,
    pub seated: bool,
    pub needs_seat: bool,
    pub access: Option<Access>,
    /// The successor for each reply, read as a number in base n + 1.
    pub next: Vec<NodeId>,
    pub choices: Vec<(Move, NodeId)>,
}

pub fn build(model: &Model) -> Vec<Node> {
    let mut builder: Builder = Builder {
        model,
        nodes: Vec::new(),
        starts: FxHashMap::default(),
        merged: FxHashMap::default(),
    };
    builder.visit(&Process::default(), Known::default());
    builder.nodes
}

struct Builder<'a> {
    model: &'a Model,
    nodes: Vec<Node>,
    /// Processes between calls. Every cycle passes through one, so they are numbered on arrival.
    starts: FxHashMap<Process, NodeId>,
    merged: FxHashMap<Node, NodeId>,
}

impl Builder<'_> {
    fn visit(&mut self, process: &Process, known: Known) -> NodeId {
        if process.between_calls() {
            if let Some(&id) = self.starts.get(process) {
                return id;
            }
            let id = self.push(Node::default());
            self.starts.insert(process.clone(), id);
            self.nodes[usize::from(id)] = self.expand(process, Known::default());
            return id;
        }
        let node = self.expand(process, known);
        self.merged.get(&node).copied().unwrap_or_else(|| {
            let id = self.push(node.clone());
            self.merged.insert(node, id);
            id
        })
    }

    fn push(&mut self, node: Node) -> NodeId {
        assert!(self.nodes.len() < usize::from(RULED_OUT), "too many nodes");
        self.nodes.push(node);
        (self.nodes.len() - 1) as NodeId
    }

    fn expand(&mut self, process: &Process, known: Known) -> Node {
        let model = self.model;
        let mut follow = |action: Move, reply: &[Value], known: Known| {
            let mut successor = process.clone();
            successor.advance(model, action, reply);
            self.visit(&successor, known)
        };
        let mut node = Node {
            critical: process.phase == Phase::Critical,
            may_rest: process.may_rest(),
            seated: process.seated,
            needs_seat: process.needs_seat(model),
            access: process.access,
            ..Node::default()
        };
        for action in process.choices(model) {
            node.choices.push((action, follow(action, &[], known)));
        }
        if let Some(access) = process.access {
            let (values, length) = match access {
                Access::Read(_) => (model.n + 1, 1),
                Access::Write(..) => (1, 1),
                Access::CompareAndSwap(..) => (2, 1),
                Access::Snapshot => (model.n + 1, model.m),
            };
            for reply in repeat_n(0..values as Value, length).multi_cartesian_product() {
                node.next.push(match learn(model, known, access, reply[0]) {
                    Some(known) => follow(Move::Step, &reply, known),
                    None => RULED_OUT,
                });
            }
        }
        node
    }
}

/// For each register, whether the process owns it, if this call has found out.
type Known = [Option<bool>; MAX_M];

/// In Algorithm 2 only a process's own accesses change which registers it owns. Leaving out the
/// replies that contradict this makes the tree a hundred times smaller. It is not taken on trust:
/// the search stops if it ever meets such a reply.
fn learn(model: &Model, mut known: Known, access: Access, reply: Value) -> Option<Known> {
    match access {
        _ if model.algorithm == Algorithm::Rw => {}
        Access::Read(x) if known[x] == Some(reply != MINE) => return None,
        Access::Read(x) => known[x] = Some(reply == MINE),
        Access::Write(x, new) => known[x] = Some(new == MINE),
        Access::CompareAndSwap(x, _, new) if reply == 1 => known[x] = Some(new == MINE),
        _ => {}
    }
    Some(known)
}
