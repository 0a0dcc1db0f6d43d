//! Enums that the command line and the reports know by name.

/// Values as the command line lists them: names with commas between, or `all`.
#[derive(Clone, Debug)]
pub struct Selection<T>(pub Vec<T>);

/// Defines an enum with `ALL`, `Display`, and a `FromStr` whose error lists the names.
macro_rules! named_enum {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)+
        }

        impl $name {
            /// Every value.
            pub const ALL: &[Self] = &[$(Self::$variant),+];
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(match self {
                    $(Self::$variant => $text,)+
                })
            }
        }

        impl std::str::FromStr for crate::Selection<$name> {
            type Err = crate::SimError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                match text {
                    "all" => Ok(Self($name::ALL.to_vec())),
                    _ => text.split(',').map(str::parse).collect::<Result<_, _>>().map(Self),
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = crate::SimError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                match text {
                    $($text => Ok(Self::$variant),)+
                    _ => Err(crate::SimError::BadArgument(format!(
                        "expected one of {}",
                        [$($text),+].join(", ")
                    ))),
                }
            }
        }
    };
}

pub(crate) use named_enum;
