//! The flags that say which node to use.

use std::path::PathBuf;

use clap::Args;

use super::settings::StoreSettings;

#[derive(Args)]
pub(crate) struct TargetArgs {
    /// Open the store in this folder, in this process
    #[arg(long, global = true, value_name = "DIR", conflicts_with = "server")]
    pub data: Option<PathBuf>,
    /// Reach a running node, or any of several with commas between them, with the token in $TROPISM_TOKEN [default:
    /// $TROPISM_SERVER, or http://127.0.0.1:7171]
    #[arg(long, global = true, value_name = "URL")]
    pub server: Option<String>,
    /// The authorities to trust for https, in PEM [default: the system's]
    #[arg(long, global = true, value_name = "FILE", env = "TROPISM_TLS_CA")]
    pub tls_ca: Option<PathBuf>,
    #[command(flatten, next_help_heading = "With --data")]
    pub settings: StoreSettings,
}

#[derive(Args)]
pub(crate) struct ListingArgs {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    pub target: TargetArgs,
}
