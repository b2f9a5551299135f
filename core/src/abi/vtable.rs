//! ABI 1. Every name and type here is compared when a library loads, so none may change.
//! This is the only module that uses `abi_stable`.

#![allow(unsafe_code)]

use std::ptr::NonNull;

use abi_stable::library::{AbiHeaderRef, CheckTypeLayout, LibHeader, RootModule, RootModuleResult};
use abi_stable::prefix_type::PrefixTypeTrait;
use abi_stable::sabi_types::VersionStrings;
use abi_stable::std_types::{RResult, RSlice, RSliceMut, RStr, RVec};
use abi_stable::{StableAbi, declare_root_module_statics, package_version_strings};

use super::guest::Exports;
use super::{log, panics};
use crate::{Error, Result};

/// The ABI's number. It is part of the exported symbol's name.
pub const VERSION: u32 = 1;

/// A library exports this, then [`VERSION`], `_` and its crate's name.
pub const SYMBOL_PREFIX: &str = "firesteel_abi_";

#[repr(C)]
#[derive(StableAbi)]
#[sabi(kind(Prefix(prefix_ref = VtableRef)))]
pub struct Vtable {
    forward_logs: extern "C" fn(sink: Logger, most_verbose: u8),
    /// Returns the JSON of the reply, or of an `Error`. Bulk bytes use `input` and `output`.
    #[sabi(last_prefix_field)]
    call: extern "C" fn(
        operation: RStr<'_>,
        request: RSlice<'_, u8>,
        input: RSlice<'_, u8>,
        output: RSliceMut<'_, u8>,
    ) -> RResult<RVec<u8>, RVec<u8>>,
}

#[repr(C)]
#[derive(Clone, Copy, StableAbi)]
pub struct Logger {
    log: extern "C" fn(level: u8, target: RStr<'_>, message: RStr<'_>),
}

impl RootModule for VtableRef {
    declare_root_module_statics! {VtableRef}
    const BASE_NAME: &'static str = "firesteel";
    const NAME: &'static str = "firesteel";
    const VERSION_STRINGS: VersionStrings = package_version_strings!();
}

/// What the exported symbol points to.
#[repr(transparent)]
pub struct Header(LibHeader);

impl Header {
    /// The header of the library that `E` stands for.
    pub const fn of<E: Exports>() -> Self {
        extern "C" fn construct<E: Exports>() -> RootModuleResult {
            abi_stable::library::__call_root_module_loader(VtableRef::of::<E>)
        }
        // SAFETY: `construct` returns the `VtableRef` that is named as the module's type.
        Self(unsafe {
            LibHeader::from_constructor::<VtableRef>(construct::<E>, CheckTypeLayout::Yes)
        })
    }
}

impl VtableRef {
    pub(super) fn of<E: Exports>() -> Self {
        Vtable {
            forward_logs,
            call: call::<E>,
        }
        .leak_into_prefix()
    }

    /// Checks a loaded library's header and layout, and connects its logs to this process's.
    ///
    /// # Safety
    /// `header` is the address of an ABI 1 symbol in a library that is never unloaded.
    pub(super) unsafe fn from_header(header: NonNull<Header>) -> Result<Self> {
        // SAFETY: `AbiHeaderRef` is a transparent reference to a header's first field, which has
        // one layout in every release of `abi_stable`. `upgrade` checks it before reading on.
        let header = unsafe { std::mem::transmute::<NonNull<Header>, AbiHeaderRef>(header) };
        let header = header
            .upgrade()
            .map_err(|_| Error::new("its header is not that of ABI 1"))?;
        if header.layout().is_none() {
            return Err(Error::new(
                "it was built without the layout that ABI 1 checks",
            ));
        }
        let vtable: Self = header.init_root_module().map_err(|mismatch| {
            tracing::debug!("{mismatch}");
            Error::new("its functions do not match ABI 1")
        })?;
        vtable.forward_logs()(Logger { log: receive_log }, log::most_verbose());
        Ok(vtable)
    }

    pub(super) fn invoke(
        self,
        operation: &str,
        request: &[u8],
        input: &[u8],
        output: &mut [u8],
    ) -> Result<impl AsRef<[u8]> + use<>> {
        let call = self.call();
        let reply = call(
            operation.into(),
            request.into(),
            input.into(),
            output.into(),
        );
        reply
            .into_result()
            .map_err(|error| serde_json::from_slice(&error).unwrap_or_else(Error::new))
    }
}

extern "C" fn call<E: Exports>(
    operation: RStr<'_>,
    request: RSlice<'_, u8>,
    input: RSlice<'_, u8>,
    output: RSliceMut<'_, u8>,
) -> RResult<RVec<u8>, RVec<u8>> {
    let output = output.into_mut_slice();
    let serve = || E::exported().serve(operation.as_str(), &request, &input, output);
    match panics::catch(serve) {
        Ok(reply) => RResult::ROk(reply.into()),
        Err(error) => RResult::RErr(serde_json::to_vec(&error).unwrap_or_default().into()),
    }
}

extern "C" fn forward_logs(sink: Logger, most_verbose: u8) {
    log::forward(most_verbose, move |level, target, message| {
        (sink.log)(level, target.into(), message.into())
    });
}

extern "C" fn receive_log(level: u8, target: RStr<'_>, message: RStr<'_>) {
    // A failing log must not unwind into the plugin.
    let _ = std::panic::catch_unwind(|| log::emit(level, target.as_str(), message.as_str()));
}
