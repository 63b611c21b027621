//! What a setting's declaration says, and the macro that turns the declarations into code.

/// For Tropism's own CLI, which makes its flags from these. It is no part of this crate's stable interface.
#[derive(Debug)]
pub struct Setting {
    /// Its key in the file, and the name of its flag, such as `adapt-budget`.
    pub key: String,
    /// Its environment variable, such as `TROPISM_ADAPT_BUDGET`.
    pub variable: String,
    /// Its default, as a flag would give it.
    pub default: String,
    /// A secret has none, because other users of a machine can see a process's flags.
    pub flag: Option<Flag>,
}

/// How a setting is given on the command line.
#[derive(Debug)]
pub struct Flag {
    /// The commands that take it.
    pub scope: FlagScope,
    /// What stands for its value in the help, such as `SIZE`.
    pub value_name: &'static str,
    /// Its line of help.
    pub help: String,
    /// The value that it has when it is given with none. If there is no such value, it must be given one.
    pub bare_value: Option<&'static str>,
}

/// The commands that take a flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlagScope {
    /// Every command that opens a store.
    Store,
    /// Only `tropism serve`.
    Serve,
}

impl Setting {
    pub(super) fn new(field: &str, default: &str, mut flag: Option<Flag>) -> Self {
        if let Some(flag) = &mut flag {
            let shown = if default.is_empty() { "none" } else { default };
            flag.help = flag.help.replace("[default]", &format!("[default: {shown}]"));
        }
        Self {
            key: field.replace('_', "-"),
            variable: format!("TROPISM_{}", field.to_ascii_uppercase()),
            default: default.to_owned(),
            flag,
        }
    }

    pub(super) fn is_secret(&self) -> bool {
        self.flag.is_none()
    }
}

/// A flag of every command that opens a store. In `help`, `[default]` is filled in with the setting's default.
pub(super) fn store_flag(value_name: &'static str, help: &str) -> Option<Flag> {
    Some(Flag { scope: FlagScope::Store, value_name, help: help.to_owned(), bare_value: None })
}

/// As [`store_flag`], for `tropism serve` alone.
pub(super) fn serve_flag(value_name: &'static str, help: &str) -> Option<Flag> {
    Some(Flag { scope: FlagScope::Serve, ..store_flag(value_name, help)? })
}

/// A flag of `tropism serve` that turns a setting on when it is given with no value.
pub(super) fn serve_switch(help: &str) -> Option<Flag> {
    Some(Flag { bare_value: Some("on"), ..serve_flag("on|off", help)? })
}

/// In place of a flag. No message repeats the value of such a setting.
pub(super) const SECRET: Option<Flag> = None;

/// Makes `Config`, its `Default`, and `SETTINGS` from declarations of this form:
///
/// ```text
/// field: Type = "default", parser, flag;
/// ```
///
/// The default is text, and the parser reads it like any other value. A test checks that each can be read, but the
/// compiler still wants a value for the other case: a type with no `Default` names one with `, else VALUE`.
macro_rules! settings {
    ($($field:ident: $type:ty = $default:expr, $parse:expr, $flag:expr $(, else $fallback:expr)?;)*) => {
        /// A node's settings. `conf/tropism.toml` describes each.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $(pub(crate) $field: $type,)*
        }

        impl Default for Config {
            fn default() -> Self {
                Self { $($field: ($parse)($default).unwrap_or(settings!(@fallback $($fallback)?)),)* }
            }
        }

        /// A setting, and the function that parses a value into its field.
        struct DeclaredSetting {
            setting: Setting,
            set: fn(&mut Config, &str) -> Result<(), String>,
        }

        static SETTINGS: std::sync::LazyLock<Vec<DeclaredSetting>> = std::sync::LazyLock::new(|| {
            vec![$(DeclaredSetting {
                setting: Setting::new(stringify!($field), $default, $flag),
                set: |config, text| ($parse)(text).map(|value| config.$field = value),
            },)*]
        });
    };
    (@fallback) => { Default::default() };
    (@fallback $fallback:expr) => { $fallback };
}

pub(super) use settings;
