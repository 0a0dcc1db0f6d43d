//! The task that finds a calling session its paths: the first, and another whenever one dies or ages.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use orthant_crypto::{Identity, PublicKey};
use orthant_node::{Channel, ChannelError, RouteKind};
use orthant_onion::Purpose;
use orthant_overlay::Privacy;
use orthant_wire::circuit::{Gateway, Token};
use rand::seq::SliceRandom;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::operation::await_view;
use crate::session::{Progress, SessionId, SessionKey};
use crate::shared::{Shared, State};
use crate::target::TargetKind;
use crate::{Error, ErrorKind, Result, Route, descriptors};

/// A path that has not answered by then gets a rival.
const RIVAL_AFTER: Duration = Duration::from_millis(400);
const LONGEST_WAIT: Duration = Duration::from_secs(3);
/// The least time between two tries, however quickly the first failed.
const LEAST_PAUSE: Duration = Duration::from_millis(25);
/// A target is offline if none of its paths has worked after this long, and this many have failed.
const OFFLINE_AFTER: Duration = Duration::from_secs(7);
const OFFLINE_PATHS: u32 = 3;
const REFETCH_EVERY: Duration = Duration::from_millis(300);

type Fetch = Pin<Box<dyn Future<Output = Result<Arc<[u8]>>> + Send>>;

pub(crate) struct Dialler {
    pub(crate) shared: Arc<Shared>,
    pub(crate) session: SessionId,
    pub(crate) changed: Arc<Notify>,
    pub(crate) key: SessionKey,
    pub(crate) client: Option<Arc<Identity>>,
}

/// One search for a path.
struct Search {
    since: Instant,
    tries: u32,
    last_try: Instant,
    last_channel: Option<Channel>,
    /// Visits that had their circuit, and no answer by the next try. The gateways of a service that
    /// was killed take a minute or two to notice.
    unanswered: u32,
    gateways: Vec<Gateway>,
    /// The gateways tried, the latest last.
    tried: Vec<Token>,
    fetch: Option<Fetch>,
    fetches: u32,
}

impl Dialler {
    pub(crate) async fn run(self) {
        let mut last_gateway = None;
        while let Ok(Some(progress)) = self
            .shared
            .look(|state| state.sessions.progress(self.session))
        {
            if !progress.wants_path {
                self.changed.notified().await;
            } else if let Err(error) = self.search(&mut last_gateway).await {
                let _ = self.shared.with(|state| {
                    let (sessions, mut io) = state.sessions_io();
                    sessions.fail(&mut io, self.session, error);
                });
            }
        }
    }

    /// Tries paths until one answers. A session that once worked gives up only when QUIC does.
    async fn search(&self, last_gateway: &mut Option<Token>) -> Result<()> {
        let since = Instant::now();
        if self.key.route == Route::Onion {
            let abandoned = |state: &State| {
                state
                    .sessions
                    .progress(self.session)
                    .is_none()
                    .then_some(())
            };
            tokio::select! {
             biased;
             gathered = await_view(&self.shared) => gathered?,
             ended = self.shared.until(abandoned) => return ended,
            }
        }
        let tried = last_gateway.iter().copied().collect();
        let mut search = Search {
            since,
            tries: 0,
            last_try: since,
            last_channel: None,
            unanswered: 0,
            gateways: Vec::new(),
            tried,
            fetch: None,
            fetches: 0,
        };
        if let Some(remembered) = self
            .shared
            .look(|state| state.descriptors.get(state.env.now, &self.key))?
        {
            // It may predate our authorisation, so only a fresh one can refuse us.
            search.gateways =
                descriptors::gateways(&self.shared, &remembered, self.client.as_deref())
                    .unwrap_or_default();
        }
        while let Some(progress) = self
            .shared
            .look(|state| state.sessions.progress(self.session))?
            .filter(|progress| progress.wants_path)
        {
            if !progress.answered {
                self.check_hope(&search, progress)?;
            }
            self.refetch_if_due(&mut search, progress);
            let can_try =
                !matches!(self.key.target, TargetKind::Service(_)) || !search.gateways.is_empty();
            if can_try && search.next_try(progress) <= Instant::now() {
                self.shared
                    .with(|state| self.try_path(state, &mut search, progress))??;
                *last_gateway = search.tried.last().copied();
                continue;
            }
            let wake_at = if can_try {
                search.next_try(progress)
            } else {
                Instant::now() + LONGEST_WAIT
            };
            tokio::select! {
                () = self.changed.notified() => {}
                () = sleep_until(wake_at.min(Instant::now() + RIVAL_AFTER)) => {}
                Some(fetched) = async { Some(search.fetch.as_mut()?.await) } => self.take_fetched(&mut search, progress, fetched)?,
            }
        }
        Ok(())
    }

    fn check_hope(&self, search: &Search, progress: Progress) -> Result<()> {
        let obstacle = self
            .shared
            .look(|state| match state.circuit_obstacle(search.since) {
                Some(error)
                    if self.key.route == Route::Onion
                        || error.kind() == ErrorKind::NetworkUnreachable =>
                {
                    Some(error)
                }
                _ => None,
            })?;
        if let Some(obstacle) = obstacle {
            return Err(obstacle);
        }
        if search.since.elapsed() < OFFLINE_AFTER
            || progress.broken.saturating_add(search.unanswered) < OFFLINE_PATHS
        {
            return Ok(());
        }
        let cause = match self.key.target {
            TargetKind::Service(_) => "the service is offline: none of its gateways reaches it",
            TargetKind::Node(_) => "the relay is offline: no route leads to it",
            TargetKind::Key(_) => "every route toward the key breaks",
        };
        Err(Error::new(ErrorKind::Offline, cause))
    }

    /// Once a gateway has failed, the service may have published others.
    fn refetch_if_due(&self, search: &mut Search, progress: Progress) {
        let TargetKind::Service(service) = self.key.target else {
            return;
        };
        let doubted = search.tries > 1 || (progress.answered && search.tries > 0);
        if search.fetch.is_none() && (search.gateways.is_empty() || doubted) {
            let (shared, visit, fetches) = (self.shared.clone(), self.key.clone(), search.fetches);
            search.fetches += 1;
            search.fetch = Some(Box::pin(async move {
                if fetches > 0 {
                    tokio::time::sleep((REFETCH_EVERY * fetches.div_ceil(3)).min(LONGEST_WAIT))
                        .await;
                }
                descriptors::fetch(&shared, service, visit, fetches as usize).await
            }));
        }
    }

    fn take_fetched(
        &self,
        search: &mut Search,
        progress: Progress,
        fetched: Result<Arc<[u8]>>,
    ) -> Result<()> {
        search.fetch = None;
        match fetched
            .and_then(|value| descriptors::gateways(&self.shared, &value, self.client.as_deref()))
        {
            Ok(gateways) => {
                if gateways
                    .iter()
                    .any(|gateway| !search.gateways.contains(gateway))
                {
                    // The old ones are the ones in doubt.
                    let untried: Vec<Token> = search
                        .gateways
                        .iter()
                        .map(|old| old.token)
                        .filter(|old| !search.tried.contains(old))
                        .collect();
                    search.tried.extend(untried);
                    search.tries = 0;
                }
                search.gateways = gateways;
                Ok(())
            }
            Err(error)
                if progress.answered
                    || (error.kind() == ErrorKind::NetworkUnreachable
                        && search.since.elapsed() < OFFLINE_AFTER) =>
            {
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    fn try_path(&self, state: &mut State, search: &mut Search, progress: Progress) -> Result<()> {
        let (sessions, mut io) = state.sessions_io();
        if self.key.route == Route::Onion {
            io.stack.onion.build_ahead(io.env.now);
            if progress.answered && search.tries == 0 {
                io.stack.onion.doubt_spares(io.env);
            }
        }
        if let Some(Channel::Visit(tunnel)) = search.last_channel
            && io.stack.onion.circuit_of(tunnel).is_some()
        {
            search.unanswered += 1;
        }
        let way = match self.key.route {
            Route::Onion => RouteKind::Onion,
            Route::Anonymous => RouteKind::Overlay(Privacy::Anonymous),
            Route::Open => RouteKind::Overlay(Privacy::Open),
        };
        // A new circuit is a new route already. A later attempt would take a longer one, so a guard
        // could show the target to more relays by killing the first.
        let attempt = if way == RouteKind::Onion {
            0
        } else {
            search.tries.min(u8::MAX.into()) as u8
        };
        let node_id = |key: &PublicKey| self.shared.network.params().node_id(key);
        let opened = match (self.key.target, progress.responder) {
            (TargetKind::Service(_), _) => {
                search.gateways.shuffle(&mut io.env.rng);
                let rank = |gateway: &&Gateway| {
                    let tried = search
                        .tried
                        .iter()
                        .position(|token| *token == gateway.token);
                    (
                        tried,
                        !io.stack
                            .onion
                            .has_spare_for(&Purpose::Visit((*gateway).clone())),
                    )
                };
                let Some(gateway) = search.gateways.iter().min_by_key(rank).cloned() else {
                    return Ok(());
                };
                search.tried.retain(|token| {
                    *token != gateway.token
                        && search.gateways.iter().any(|listed| listed.token == *token)
                });
                search.tried.push(gateway.token);
                io.stack.open_visit(io.env, gateway)
            }
            (TargetKind::Key(key), None) => io.stack.open_route(io.env, way, key, false, attempt),
            (TargetKind::Node(key), _) | (TargetKind::Key(_), Some(key)) => {
                io.stack
                    .open_route(io.env, way, node_id(&key), true, attempt)
            }
        };
        (search.tries, search.last_try) = (search.tries.saturating_add(1), Instant::now());
        search.last_channel = opened.ok();
        match opened {
            Ok(channel) => sessions.call(&mut io, self.session, channel),
            Err(ChannelError::Path(error)) if !progress.answered => Err(error.into()),
            Err(_) => Ok(()),
        }
    }
}

impl Search {
    fn next_try(&self, progress: Progress) -> Instant {
        let pause = if progress.calling == 0 {
            LEAST_PAUSE * self.tries.saturating_sub(1)
        } else {
            RIVAL_AFTER * self.tries.min(1 + self.tries / 2)
        };
        self.last_try + pause.min(LONGEST_WAIT)
    }
}
