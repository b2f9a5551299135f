//! Gives an implementation the names that jobs call it by.

use crate::abi::{Descriptor, Kind};
use crate::allocator::PodAllocator;
use crate::shuffle::ShuffleDataIo;
use crate::{Extras, FeatureStep, Job, Result};

type Configure = fn(&Job, &mut Extras) -> Result<()>;

type Factory<T> = Box<dyn Fn(&Job) -> Result<Box<T>> + Send + Sync>;

pub(crate) enum Implementation {
    Step(Box<dyn FeatureStep>),
    Allocator(Factory<dyn PodAllocator>),
    Shuffle(Factory<dyn ShuffleDataIo>),
}

/// A named implementation, to be passed to [`export_plugins!`](crate::export_plugins).
#[must_use]
pub struct Plugin {
    pub(crate) descriptor: Descriptor,
    pub(crate) implementation: Implementation,
    pub(crate) configure: Configure,
}

impl Plugin {
    /// A feature step.
    pub fn step(name: &str, step: impl FeatureStep + 'static) -> Self {
        Self::new(name, Kind::Step, Implementation::Step(Box::new(step)))
    }

    /// A pod allocator, made once for each application.
    pub fn allocator<A: PodAllocator + 'static>(name: &str, make: fn(&Job) -> Result<A>) -> Self {
        let factory: Factory<dyn PodAllocator> = Box::new(move |job| Ok(Box::new(make(job)?)));
        Self::new(name, Kind::Allocator, Implementation::Allocator(factory))
    }

    /// A shuffle store, opened once in each process of an application. `open` must do no I/O,
    /// since it also runs for `check`.
    pub fn shuffle<S: ShuffleDataIo + 'static>(name: &str, open: fn(&Job) -> Result<S>) -> Self {
        let factory: Factory<dyn ShuffleDataIo> = Box::new(move |job| Ok(Box::new(open(job)?)));
        Self::new(name, Kind::Shuffle, Implementation::Shuffle(factory))
    }

    /// One line for `firesteel plugins list`.
    pub fn about(mut self, text: &str) -> Self {
        self.descriptor.about = text.to_owned();
        self
    }

    /// Another name, such as the JVM class that this plugin replaces.
    pub fn also_named(mut self, name: &str) -> Self {
        self.descriptor.aliases.push(name.to_owned());
        self
    }

    /// Runs the step for the driver and for executors, whichever of the two lists names it.
    pub fn for_both_roles(mut self) -> Self {
        self.descriptor.both_roles = true;
        self
    }

    /// Has the host fetch and parse the YAML or JSON file that conf `key` names, from wherever a
    /// pod template may be. The result is in [`Job::documents`].
    pub fn reads_document(mut self, key: &str) -> Self {
        self.descriptor.documents.push(key.to_owned());
        self
    }

    /// Declares conf keys that the plugin reads, so that a misspelling of one gets a warning.
    pub fn reads_keys(mut self, keys: &[&str]) -> Self {
        self.descriptor
            .keys
            .extend(keys.iter().map(|key| (*key).to_owned()));
        self
    }

    /// For an allocator or a shuffle store: checks and completes a job's conf when it is submitted,
    /// before any step runs. It may add conf, warnings and errors.
    pub fn configures(mut self, configure: fn(&Job, &mut Extras) -> Result<()>) -> Self {
        self.configure = configure;
        self
    }

    fn new(name: &str, kind: Kind, implementation: Implementation) -> Self {
        let descriptor = Descriptor {
            name: name.to_owned(),
            kind,
            ..Descriptor::default()
        };
        Self {
            descriptor,
            implementation,
            configure: |_, _| Ok(()),
        }
    }
}

/// Exports a crate's [`Plugin`]s. Call it once, at the root of a crate whose `crate-type`
/// includes `cdylib`.
///
/// It also defines `pub fn plugins()`, which gives the same plugins to
/// [`testing`](crate::testing) and to a host that links the crate in.
#[macro_export]
macro_rules! export_plugins {
    ($($plugin:expr),+ $(,)?) => {
        /// This crate's plugins, behind the ABI.
        pub fn plugins() -> $crate::abi::Library {
            struct This;

            impl $crate::abi::Exports for This {
                fn exported() -> &'static $crate::abi::Exported {
                    static EXPORTED: ::std::sync::LazyLock<$crate::abi::Exported> =
                        ::std::sync::LazyLock::new(|| {
                            let plugins = vec![$($plugin),+];
                            $crate::abi::Exported::new(env!("CARGO_PKG_VERSION"), plugins)
                        });
                    &EXPORTED
                }
            }

            // The crate's name keeps the symbol unique when a host links several plugins in.
            #[unsafe(export_name = concat!("firesteel_abi_1_", env!("CARGO_CRATE_NAME")))]
            static HEADER: $crate::abi::Header = $crate::abi::Header::of::<This>();

            $crate::abi::Library::linked::<This>()
        }
    };
}
