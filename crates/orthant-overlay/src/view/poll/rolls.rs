//! The first half of a poll: finding out what each source lists.

use orthant_routing::{Env, Time};
use orthant_wire::view::legacy::LegacyMessage;
use orthant_wire::view::{BUCKETS, BucketHash, CardHash, MAX_HASHES, RollPage, RollRange};
use rand::seq::IteratorRandom;

use super::{Poll, Request, Rule, Source};
use crate::view::roll::bucket_hash;
use crate::view::{MAX_VIEW, RelayView};

/// About how many hashes a sample reads.
const SAMPLE: usize = 1024;

/// The numbers of the buckets in `mask`.
pub(super) fn buckets_in(mask: u64) -> impl Iterator<Item = usize> {
    (0..BUCKETS).filter(move |bucket| mask >> bucket & 1 == 1)
}

fn mask_of(buckets: impl IntoIterator<Item = usize>) -> u64 {
    buckets.into_iter().fold(0, |mask, it| mask | 1 << it)
}

impl Poll {
    pub(super) fn take_summary(
        &mut self,
        env: &mut Env,
        view: &RelayView,
        index: usize,
        summary: Box<[BucketHash; BUCKETS]>,
    ) {
        if self.sources[index].summary.is_some() {
            return;
        }
        let ours = mask_of((0..BUCKETS).filter(|&it| summary[it] == view.roll.hash_of(it)));
        if self.rule == Rule::Sample {
            let count = (SAMPLE * BUCKETS).div_ceil(view.roll.len().max(SAMPLE));
            self.scope = mask_of(buckets_in(!ours).sample(&mut env.rng, count));
        }
        for bucket in buckets_in(ours & self.scope) {
            let known = self.buckets.entry((bucket, summary[bucket]));
            known.or_insert_with(|| view.roll.bucket(bucket).collect());
        }
        // One that was given up on is taken back: on a slow line, it was only late.
        let source = &mut self.sources[index];
        (source.summary, source.legacy, source.request) = (Some(summary), None, None);
        (source.has_answered, source.has_failed) = (true, false);
    }

    pub(super) fn take_page(
        &mut self,
        env: &mut Env,
        view: &RelayView,
        index: usize,
        page: RollPage,
    ) {
        let is_sound = page.hashes.is_sorted_by(|a, b| a < b)
            && page.hashes.iter().all(|hash| page.range.holds(hash))
            && page.next.is_none_or(|next| {
                page.hashes.len() == MAX_HASHES && page.hashes[MAX_HASHES - 1].position() <= next
            });
        let source = &mut self.sources[index];
        if !is_sound || source.hashes > MAX_VIEW {
            return self.fail(index);
        }
        if source.summary.is_none() && page.range == RollRange::ALL && page.next.is_none() {
            let summary = std::array::from_fn(|bucket| self.keep_bucket(bucket, &page.hashes));
            return self.take_summary(env, view, index, Box::new(summary));
        }
        let Some(Request::Roll(range, read)) = &mut source.request else {
            return;
        };
        if page.range != *range {
            if page.last && page.range.buckets == range.buckets && page.range.from > range.from {
                // An earlier page was lost.
                self.repeat(env.now, index);
            }
            return;
        }
        source.hashes += page.hashes.len();
        source.tries = u8::from(!page.last);
        source.deadline = env.now + self.pace.patience();
        read.extend(page.hashes);
        match page.next {
            Some(next) => range.from = next,
            None => return self.end_range(index),
        }
        if page.last {
            self.repeat(env.now, index);
        }
    }

    pub(super) fn take_legacy(
        &mut self,
        now: Time,
        view: &RelayView,
        index: usize,
        answer: &LegacyMessage,
    ) {
        let source = &mut self.sources[index];
        let Some(reading) = &mut source.legacy else {
            return;
        };
        if reading.handle(view, &mut self.seen, answer) {
            (source.has_answered, source.has_failed) = (true, false);
            source.request = None;
            if reading.request().is_some() {
                self.ask(now, index, Request::Legacy);
            }
        }
    }

    /// Asks for the buckets that can still matter. Returns whether nothing more is worth waiting for.
    pub(super) fn read_rolls(&mut self, now: Time) -> bool {
        let disputed = mask_of(buckets_in(self.scope).filter(|&it| !self.is_settled(it)));
        let unread = |poll: &Self, index: usize| poll.unread(&poll.sources[index]) & disputed;
        let is_done = |poll: &Self, index: usize| {
            let source = &poll.sources[index];
            source.has_answered && source.request.is_none() && unread(poll, index) == 0
        };
        let living = (0..self.sources.len()).filter(|&index| !self.sources[index].has_failed);
        let (done, behind): (Vec<usize>, Vec<usize>) = living.partition(|&it| is_done(self, it));
        let is_overdue =
            now.since(self.started) >= self.pace.reading_time() && done.len() > behind.len();
        if behind.is_empty() || is_overdue {
            behind.into_iter().for_each(|index| self.fail(index));
            return true;
        }
        if disputed == 0 {
            return true;
        }
        let all_spoke = behind.iter().all(|&it| self.sources[it].has_answered);
        for index in behind {
            if self.sources[index].request.is_some() || !self.has_room(now) {
                continue;
            }
            // While some are yet to speak, a bucket that one source alone has may turn out not to matter.
            let wanted = buckets_in(unread(self, index)).filter(|&bucket| {
                let mut alike = self.sharing(bucket, &self.sources[index]);
                (all_spoke || alike.clone().count() > 1)
                    && !alike.any(|other| self.is_sending(now, other, bucket))
            });
            let buckets = mask_of(wanted.take(self.pace.buckets()));
            if buckets != 0 {
                let range = RollRange { buckets, from: 0 };
                self.ask(now, index, Request::Roll(range, Vec::new()));
            }
        }
        false
    }

    /// What a source lists in a bucket, if that is known.
    pub(super) fn contents(&self, source: &Source, bucket: usize) -> Option<&[CardHash]> {
        let summary = source.summary.as_ref().filter(|_| !source.has_failed)?;
        let known = self.buckets.get(&(bucket, summary[bucket]));
        known.map(Vec::as_slice)
    }

    /// Whether so many sources have the same known bucket that the others cannot change the outcome.
    fn is_settled(&self, bucket: usize) -> bool {
        self.sources.iter().any(|source| {
            self.sharing(bucket, source).count() >= self.firm_majority()
                && self.contents(source, bucket).is_some()
        })
    }

    /// The sources whose bucket is the same as that of `source`.
    fn sharing(&self, bucket: usize, source: &Source) -> impl Iterator<Item = &Source> + Clone {
        let hash = move |source: &Source| source.summary.as_ref().map(|it| it[bucket]);
        let own = hash(source);
        let living = self.sources.iter().filter(|other| !other.has_failed);
        living.filter(move |other| own.is_some() && hash(other) == own)
    }

    fn is_sending(&self, now: Time, source: &Source, bucket: usize) -> bool {
        matches!(&source.request, Some(Request::Roll(range, _)) if range.buckets >> bucket & 1 == 1)
            && !self.is_late(now, source)
    }

    fn unread(&self, source: &Source) -> u64 {
        let buckets = buckets_in(self.scope).filter(|_| source.summary.is_some());
        mask_of(buckets.filter(|&bucket| self.contents(source, bucket).is_none()))
    }

    /// What a source has sent is its vote, even if its roll has changed since its summary.
    fn end_range(&mut self, index: usize) {
        let Some(Request::Roll(range, mut read)) = self.sources[index].request.take() else {
            return;
        };
        read.sort_unstable();
        read.dedup();
        for bucket in buckets_in(range.buckets) {
            let hash = self.keep_bucket(bucket, &read);
            if let Some(summary) = &mut self.sources[index].summary {
                summary[bucket] = hash;
            }
        }
    }

    fn keep_bucket(&mut self, bucket: usize, sorted: &[CardHash]) -> BucketHash {
        let start = sorted.partition_point(|hash| hash.bucket() < bucket);
        let end = sorted.partition_point(|hash| hash.bucket() <= bucket);
        let hashes = sorted[start..end].to_vec();
        let hash = bucket_hash(hashes.iter().copied());
        self.buckets.insert((bucket, hash), hashes);
        hash
    }
}
