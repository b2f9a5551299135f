//! The binary interface of ABI 1, frozen.

mod operations;

use abi_stable::library::{CheckTypeLayout, LibHeader, RootModule, RootModuleResult};
use abi_stable::prefix_type::PrefixTypeTrait;
use abi_stable::sabi_types::VersionStrings;
use abi_stable::std_types::{RResult, RSlice, RSliceMut, RStr, RVec};
use abi_stable::{StableAbi, declare_root_module_statics, package_version_strings};

type Reply = RResult<RVec<u8>, RVec<u8>>;

#[repr(C)]
#[derive(StableAbi)]
#[sabi(kind(Prefix(prefix_ref = VtableRef)))]
pub struct Vtable {
    forward_logs: extern "C" fn(sink: Logger, most_verbose: u8),
    #[sabi(last_prefix_field)]
    call: extern "C" fn(operation: RStr<'_>, request: RSlice<'_, u8>, input: RSlice<'_, u8>, output: RSliceMut<'_, u8>) -> Reply,
}

#[repr(C)]
#[derive(StableAbi)]
pub struct Logger {
    log: extern "C" fn(level: u8, target: RStr<'_>, message: RStr<'_>),
}

impl RootModule for VtableRef {
    declare_root_module_statics! {VtableRef}
    const BASE_NAME: &'static str = "firesteel";
    const NAME: &'static str = "firesteel";
    const VERSION_STRINGS: VersionStrings = package_version_strings!();
}

extern "C" fn forward_logs(_: Logger, _: u8) {}

extern "C" fn call(operation: RStr<'_>, request: RSlice<'_, u8>, input: RSlice<'_, u8>, output: RSliceMut<'_, u8>) -> Reply {
    let request = serde_json::from_slice(&request).unwrap_or_default();
    let bytes = |value: serde_json::Value| RVec::from(value.to_string().into_bytes());
    operations::serve(&operation, request, &input, output.into_mut_slice()).map(bytes).map_err(bytes).into()
}

extern "C" fn construct() -> RootModuleResult {
    abi_stable::library::__call_root_module_loader(|| Vtable { forward_logs, call }.leak_into_prefix())
}

// SAFETY: `construct` returns a `VtableRef`.
#[unsafe(export_name = "firesteel_abi_1_frozen")]
static HEADER: LibHeader = unsafe { LibHeader::from_constructor::<VtableRef>(construct, CheckTypeLayout::Yes) };
