//! The numbers by which the client ports and the links write an [`Outcome`].

use super::Outcome;

/// [`Outcome::Ok`].
pub const OK: i32 = 0;
/// [`Outcome::Malformed`]. FISCO's own node has no number for this.
pub const MALFORMED: i32 = 99;
/// [`Outcome::NoSubscriber`].
pub const NO_SUBSCRIBER: i32 = 100;
/// [`Outcome::SubscriberLeft`].
pub const SUBSCRIBER_LEFT: i32 = 101;
/// [`Outcome::Timeout`].
pub const TIMEOUT: i32 = 102;
/// [`Outcome::Refused`].
pub const REFUSED: i32 = 103;
/// A FISCO node has no such subscriber, or none of them answered. The request's body comes back.
/// One that took the request and left gives the same answer, so it is never tried elsewhere.
pub const NOT_SERVED: i32 = 104;
/// [`Outcome::Partial`]. In a reply it is a subscriber's own code, so it is never read as that.
pub const PARTIAL: i32 = 105;
/// [`Outcome::Forbidden`].
pub const FORBIDDEN: i32 = 106;

/// The number of `outcome`.
#[inline]
pub fn encode(outcome: Outcome) -> i32 {
    match outcome {
        Outcome::Ok => OK,
        Outcome::Malformed => MALFORMED,
        Outcome::NoSubscriber => NO_SUBSCRIBER,
        Outcome::SubscriberLeft => SUBSCRIBER_LEFT,
        Outcome::Timeout => TIMEOUT,
        Outcome::Refused => REFUSED,
        Outcome::Partial => PARTIAL,
        Outcome::Forbidden => FORBIDDEN,
        Outcome::Application(code) => code,
    }
}

/// What `number` stands for.
#[inline]
pub fn decode(number: i32) -> Outcome {
    match number {
        OK => Outcome::Ok,
        MALFORMED => Outcome::Malformed,
        NO_SUBSCRIBER => Outcome::NoSubscriber,
        SUBSCRIBER_LEFT => Outcome::SubscriberLeft,
        TIMEOUT => Outcome::Timeout,
        REFUSED => Outcome::Refused,
        FORBIDDEN => Outcome::Forbidden,
        code => Outcome::Application(code),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_number_survives() {
        for number in (-5..200).chain([i32::MIN, i32::MAX]) {
            assert_eq!(encode(decode(number)), number);
        }
    }
}
