//! What `pub` could not deliver, for its last words.

use crate::{
    cli::{Exit, Failure},
    client::Error,
};

/// Messages that met the same fate.
struct Group {
    first: u64,
    count: u64,
    error: Error,
}

#[derive(Default)]
pub struct Shortfall {
    /// Messages that the node has answered, or that were lost with a connection.
    settled: u64,
    partial: Option<Group>,
    doubtful: Option<Group>,
    /// Messages that were accepted while an earlier one had to be sent again.
    pub overtook: u64,
}

impl Shortfall {
    /// Records the outcome of message `number`. An error that it cannot go on after is returned.
    pub fn record(&mut self, number: u64, outcome: Result<(), Error>) -> Result<(), Error> {
        let (group, error) = match outcome {
            Ok(()) => {
                self.settled += 1;
                return Ok(());
            }
            Err(error @ Error::Partial) => (&mut self.partial, error),
            // Sending it again might repeat it.
            Err(error @ (Error::ConnectionLost(_) | Error::Goodbye(_))) => {
                (&mut self.doubtful, error)
            }
            Err(error) => return Err(error),
        };
        group.get_or_insert(Group { first: number, count: 0, error }).count += 1;
        self.settled += 1;
        Ok(())
    }

    /// One line for each kind of trouble, and the exit code that they call for.
    pub fn report(&self) -> Vec<Failure> {
        let describe = |Group { first, count, error }: &Group, fate: &str| {
            let text = match self.settled {
                1 => error.to_string(),
                all => format!("{count} of {all} messages {fate}, first message {first}: {error}"),
            };
            Failure::new(super::exit(error), text)
        };
        let mut lines = Vec::new();
        if self.overtook > 0 {
            let text =
                format!("{} message(s) overtook one that had to be sent again", self.overtook);
            lines.push(Failure::new(Exit::Failure, text));
        }
        lines.extend(self.partial.iter().map(|it| describe(it, "missed a slow or lost node")));
        lines.extend(self.doubtful.iter().map(|it| describe(it, "may not have been accepted")));
        lines
    }
}
