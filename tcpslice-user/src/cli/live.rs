//! Commands that talk to a running controller.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tcpslice_core::controller::Preview;
use tcpslice_core::network::Overrides;
use tcpslice_core::network::one_machine::{LineRates, is_whole};
use tcpslice_core::network::text::printable;
use tcpslice_core::units::Time;

use super::Outcome;
use super::arguments::{ControllerFlags, Json};
use crate::api::leader::Controllers;
use crate::api::proto::{CapacityRequest, ReloadRequest};
use crate::api::tls::Identity;
use crate::api::{Address, Addresses, DEFAULT_SOCKET, MAX_MESSAGE_BYTES};
use crate::input::Source;
use crate::lab::{DEFAULT_NAME, Lab};
use crate::output::{print, say, suggestions, tables};
use crate::system::runtime;

impl ControllerFlags {
    pub fn target(&self) -> Result<Controllers> {
        let identity = self.identity.as_deref().map(Identity::read).transpose()?;
        let address = match (&self.controller, &self.lab) {
            (Some(addresses), _) => return addresses.clone().with(identity.as_ref()),
            (None, Some(name)) => Address::Unix(
                Lab::find(name)
                    .with_context(|| format!("no lab `{}` is up", printable(name)))?
                    .socket(),
            ),
            (None, None) => {
                let own = Some(DEFAULT_SOCKET.into())
                    .filter(|socket: &std::path::PathBuf| socket.exists());
                let any_lab = || {
                    Lab::all().into_iter().map(|lab| lab.socket()).find(|socket| socket.exists())
                };
                Address::Unix(Lab::find(DEFAULT_NAME).map(|lab| lab.socket()).or(own).or_else(any_lab).context(
                    "no lab is up and no controller runs here; start one with `tcpslice up` or `tcpslice lab up FILE`, or name one with --controller; for a host that has joined, run this on the serving host",
                )?)
            }
        };
        Addresses(vec![address]).with(identity.as_ref())
    }

    fn reload(&self, request: ReloadRequest) -> Result<(bool, Preview)> {
        let controllers = self.target()?;
        runtime()?.block_on(async { controllers.leader().await?.reload(request).await })
    }
}

pub fn status(controller: &ControllerFlags, json: Json) -> Result<Outcome> {
    let status = runtime()?.block_on(controller.target()?.status())?;
    json.show(&status, tables::status)?;
    Ok(Outcome::done_if(status.healthy))
}

pub fn suggest(controller: &ControllerFlags, json: Json) -> Result<Outcome> {
    let controllers = controller.target()?;
    let slices = runtime()?.block_on(async { controllers.leader().await?.suggest().await })?;
    json.show(&json!({ "slices": slices }), |_| suggestions::as_toml(&slices))?;
    Ok(Outcome::done_if(slices.iter().all(|slice| slice.reason.is_none())))
}

pub fn capacity(
    text: &str,
    link: Option<String>,
    valid_for: Time,
    controller: &ControllerFlags,
) -> Result<Outcome> {
    let rates: LineRates = text.parse().map_err(anyhow::Error::msg)?;
    ensure!(
        !rates.varies(),
        "a capacity is not a range; give what the line carries now, like 12mbit,60mbit"
    );
    let [rate_bps, back_rate_bps] = rates.least.map(|rate| Some(rate.bps().0));
    let valid_for = Time(valid_for.0.ceil().max(1.0));
    let request = CapacityRequest {
        rate_bps,
        back_rate_bps: back_rate_bps.filter(|_| link.is_none() || text.contains(',')),
        link,
        valid_for_s: valid_for.0 as u32,
    };
    let controllers = controller.target()?;
    runtime()?.block_on(async { controllers.leader().await?.tell_capacity(request).await })?;
    say(format_args!("Passed on, for {valid_for}. `tcpslice status` shows the estimate."));
    Ok(Outcome::Done)
}

pub fn token(valid_for: Time, controller: &ControllerFlags) -> Result<Outcome> {
    let (controllers, valid_for) =
        (controller.target()?, Duration::from_secs_f64(valid_for.0.ceil().max(1.0)));
    let token =
        runtime()?.block_on(async { controllers.leader().await?.make_token(valid_for).await })?;
    print(token + "\n").map(|()| Outcome::Done)
}

pub fn remove(member: String, controller: &ControllerFlags) -> Result<Outcome> {
    let (controllers, name) = (controller.target()?, printable(&member));
    runtime()?.block_on(async { controllers.leader().await?.remove_member(member).await })?;
    say(format_args!("Removed {name}. It needs a new token to come back."));
    Ok(Outcome::Done)
}

/// Parsed here too, so that an error names the user's file.
fn checked(file: &Path) -> Result<Vec<u8>> {
    let source = Source::open(file, Overrides::default())?;
    // Only `up` can complete one that has nothing but slices.
    if is_whole(&source.bytes) {
        source.network()?;
    }
    let fits = source.bytes.len() < MAX_MESSAGE_BYTES;
    fits.then_some(source.bytes)
        .context("the file is too large to send; put it in the place of the controller's own")
}

pub fn preview(file: &Path, controller: &ControllerFlags, json: Json) -> Result<Outcome> {
    let request = ReloadRequest { file: Some(checked(file)?), force: false, dry_run: true };
    let (_, preview) = controller.reload(request)?;
    let verdict = if preview.breaks_a_promise() {
        "`reload` would refuse this file without --force."
    } else {
        "`reload` would apply this file."
    };
    json.show(&preview, |preview| format!("{}\n{verdict}\n", tables::preview(preview)))?;
    Ok(Outcome::done_if(!preview.breaks_a_promise()))
}

pub fn reload(
    file: Option<&Path>,
    force: bool,
    controller: &ControllerFlags,
    json: Json,
) -> Result<Outcome> {
    let request = ReloadRequest { file: file.map(checked).transpose()?, force, dry_run: false };
    let (applied, preview) = controller.reload(request)?;
    let verdict = if applied {
        "The new file is in force."
    } else {
        "The old file stays, because the new one breaks a promise. --force applies it anyway."
    };
    json.show(&json!({ "applied": applied, "flows": preview.flows }), |_| {
        format!("{}\n{verdict}\n", tables::preview(&preview))
    })?;
    Ok(Outcome::done_if(!preview.breaks_a_promise()))
}
