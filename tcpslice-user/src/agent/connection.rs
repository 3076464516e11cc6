//! Keeps a stream to the controller open, for as long as the agent runs.

use std::time::Duration;

use anyhow::{Result, bail};
use tcpslice_core::controller::messages::Update;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::api::proto::AgentMessage;
use crate::api::{Target, explain};

/// Well within the time for which a restarted controller waits for its agents.
const RETRY: Duration = Duration::from_millis(200);
const BACKLOG: usize = 4096;

pub enum Event {
    Connected(mpsc::Sender<AgentMessage>),
    Update(Box<Update>),
    Lost,
}

pub fn keep_up(controller: Target) -> mpsc::Receiver<Event> {
    let (events, receiver) = mpsc::channel(BACKLOG);
    tokio::spawn(async move {
        let mut last_complaint = String::new();
        loop {
            if let Err(error) = converse(&controller, &events, &mut last_complaint).await {
                let complaint = format!("{error:#}");
                if complaint != last_complaint {
                    tracing::warn!(
                        "{complaint}; admitted connections keep their rates, and new ones run as best effort"
                    );
                    last_complaint = complaint;
                }
            }
            if events.send(Event::Lost).await.is_err() {
                return;
            }
            tokio::time::sleep(RETRY).await;
        }
    });
    receiver
}

async fn converse(
    controller: &Target,
    events: &mpsc::Sender<Event>,
    last_complaint: &mut String,
) -> Result<()> {
    let mut client = controller.connect().await?;
    let (reports, outgoing) = mpsc::channel(BACKLOG);
    events.send(Event::Connected(reports)).await?;
    let mut updates =
        client.attach(ReceiverStream::new(outgoing)).await.map_err(explain)?.into_inner();
    tracing::info!("connected to the controller at {controller}");
    last_complaint.clear();
    while let Some(update) = updates.message().await.map_err(explain)? {
        events.send(Event::Update(Box::new(update.try_into()?))).await?;
    }
    bail!("the controller closed the connection")
}
