//! The flags of a node's settings, made from the daemon's declarations.

use std::path::PathBuf;

use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use tropism_daemon::{Config, ConfigError, Flag, FlagScope, Setting};

use crate::output::text::enumerate;

/// The settings that matter wherever a store is opened.
#[derive(Args)]
pub(crate) struct StoreSettings {
    /// Read settings from a TOML file; flags and variables override it
    #[arg(long, global = true, value_name = "FILE", env = "TROPISM_CONFIG")]
    config: Option<PathBuf>,
    #[command(flatten)]
    flags: SettingFlags<false>,
}

impl StoreSettings {
    /// The file's settings, overridden by the flags and the variables.
    pub(crate) fn config(&self) -> Result<Config, ConfigError> {
        self.config_with(&ServeFlags::default())
    }

    /// Whether a second reading would give the same settings. A pipe would give none.
    pub(crate) fn can_be_read_again(&self) -> bool {
        self.config.as_ref().is_none_or(|file| file.is_file())
    }

    /// As [`Self::config`], with the further flags of `tropism serve`.
    pub(crate) fn config_with(&self, serve: &ServeFlags) -> Result<Config, ConfigError> {
        let mut config = match &self.config {
            Some(path) => Config::from_file(path)?,
            None => Config::default(),
        };
        for GivenSetting { key, value } in self.flags.given.iter().chain(&serve.given) {
            config.set(key, value)?;
        }
        config.read_secret_variables()?;
        Ok(config)
    }
}

/// The flags that only `tropism serve` has.
pub(crate) type ServeFlags = SettingFlags<true>;

/// The flags of one scope, with the values that they or their variables were given.
#[derive(Default)]
pub(crate) struct SettingFlags<const IS_SERVE: bool> {
    given: Vec<GivenSetting>,
}

struct GivenSetting {
    key: &'static str,
    /// It stays text, so that a flag is read, and refused, just as a line of the file is.
    value: String,
}

impl<const IS_SERVE: bool> SettingFlags<IS_SERVE> {
    const SCOPE: FlagScope = if IS_SERVE { FlagScope::Serve } else { FlagScope::Store };

    fn declared() -> impl Iterator<Item = (&'static Setting, &'static Flag)> {
        let flags = Config::settings().filter_map(|setting| Some((setting, setting.flag.as_ref()?)));
        flags.filter(|(_, flag)| flag.scope == Self::SCOPE)
    }
}

fn argument(setting: &'static Setting, flag: &'static Flag) -> Arg {
    let key = setting.key.as_str();
    let argument = Arg::new(key).long(key).env(setting.variable.as_str()).value_name(flag.value_name).help(&flag.help);
    // A store's flags may also follow a command's own subcommand, as in `tables show 1 --memory 1GiB`.
    let argument = argument.global(flag.scope == FlagScope::Store);
    match flag.bare_value {
        Some(value) => argument.num_args(0..=1).default_missing_value(value),
        None => argument,
    }
}

impl<const IS_SERVE: bool> Args for SettingFlags<IS_SERVE> {
    fn augment_args(command: Command) -> Command {
        command.args(Self::declared().map(|(setting, flag)| argument(setting, flag)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<const IS_SERVE: bool> FromArgMatches for SettingFlags<IS_SERVE> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        flags.update_from_arg_matches(matches)?;
        Ok(flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for (Setting { key, .. }, _) in Self::declared() {
            // Clap has already preferred the flag to its variable.
            if let Some(value) = matches.get_one::<String>(key) {
                self.given.push(GivenSetting { key, value: value.clone() });
            }
        }
        Ok(())
    }
}

pub(super) fn secrets_help() -> String {
    let secrets = Config::settings().filter(|setting| setting.flag.is_none());
    let variables: Vec<_> = secrets.map(|setting| setting.variable.as_str()).collect();
    format!("Secrets have no flags. Give them in the file, or as {}.", enumerate(&variables))
}

/// The default of `adapt-techniques` names every technique.
pub(super) fn techniques_help() -> String {
    let setting = Config::settings().find(|setting| setting.key == "adapt-techniques");
    let names: Vec<_> = setting.iter().flat_map(|setting| setting.default.split(',')).collect();
    format!("Build only these of {}", enumerate(&names))
}
