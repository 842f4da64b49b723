//! The right that each gRPC call needs. The service then checks the stream or the ticket.

use stagger_model::types::access::Right;
use stagger_model::types::access::Right::*;

/// The path of each gRPC call, and the right that it needs.
const CALLS: &[(&str, Right)] = &[
    ("/stagger.v1.DeviceManager/Put", Record),
    ("/stagger.v1.DeviceManager/Push", View),
    ("/stagger.v1.DeviceManager/Holdings", View),
    ("/stagger.v1.DeviceManager/Index", View),
    ("/stagger.v1.DeviceManager/Places", View),
    ("/stagger.v1.DeviceManager/Certificate", View),
    ("/stagger.v1.DeviceManager/DropStrand", Join),
    ("/stagger.v1.DeviceManager/Excuse", Join),
    ("/stagger.v1.DeviceManager/OpenDisk", Administer),
    ("/stagger.v1.DeviceManager/ChangeBank", Administer),
    ("/stagger.v1.DeviceManager/Inventory", Join),
    ("/stagger.v1.Blobs/ListDisks", Recover),
    ("/stagger.v1.Blobs/ListBlobs", Recover),
    ("/stagger.v1.Blobs/ReadBlob", Recover),
    ("/stagger.v1.Blobs/PutBlob", Join),
    ("/stagger.v1.Scheduler/Status", Status),
    ("/stagger.v1.Scheduler/Describe", View),
    ("/stagger.v1.Scheduler/Locate", View),
    ("/stagger.v1.Scheduler/StartPlayback", View),
    ("/stagger.v1.Scheduler/NoteLive", View),
    ("/stagger.v1.Scheduler/Renew", View),
    ("/stagger.v1.Scheduler/Release", View),
    ("/stagger.v1.Scheduler/Follow", View),
    ("/stagger.v1.Scheduler/LocateGateway", View),
    ("/stagger.v1.Scheduler/StartRecording", Record),
    ("/stagger.v1.Scheduler/PreviewImport", Record),
    ("/stagger.v1.Scheduler/RegisterTake", Record),
    ("/stagger.v1.Scheduler/AddCamera", Operate),
    ("/stagger.v1.Scheduler/ChangeStream", Operate),
    ("/stagger.v1.Scheduler/RemoveCamera", Operate),
    ("/stagger.v1.Scheduler/AddHold", Record),
    ("/stagger.v1.Scheduler/RemoveHold", Record),
    ("/stagger.v1.Scheduler/Share", View),
    ("/stagger.v1.Scheduler/RemoveStream", Administer),
    ("/stagger.v1.Scheduler/ChangeDisks", Administer),
    ("/stagger.v1.Scheduler/ReadCatalog", Administer),
    ("/stagger.v1.Scheduler/RebuildCatalog", Administer),
    ("/stagger.v1.Scheduler/AddToken", Administer),
    ("/stagger.v1.Scheduler/ListTokens", Administer),
    ("/stagger.v1.Scheduler/RevokeToken", Administer),
    ("/stagger.v1.Scheduler/ReadAudit", Administer),
    ("/stagger.v1.Scheduler/ConfirmClock", Administer),
    ("/stagger.v1.Scheduler/Diagnose", Administer),
    ("/stagger.v1.Scheduler/Join", Join),
    ("/stagger.v1.Scheduler/ReportDisks", Join),
    ("/stagger.v1.Scheduler/AwaitCameras", Join),
    ("/stagger.v1.Scheduler/ReportRepair", Join),
    ("/stagger.v1.Scheduler/StartRepair", Join),
    ("/stagger.v1.Scheduler/ForgetTakes", Join),
    ("/stagger.v1.Scheduler/ReportArchive", Join),
    ("/stagger.v1.Scheduler/RegisterArchived", Join),
    ("/stagger.v1.Scheduler/ReportAnalytics", Join),
    ("/stagger.v1.Scheduler/NoteAnalytics", Join),
    ("/stagger.v1.Scheduler/Attest", Join),
    ("/stagger.v1.Scheduler/LocateAnalytics", View),
    ("/stagger.v1.Analytics/Report", Append),
    ("/stagger.v1.Analytics/Search", View),
    ("/stagger.v1.Analytics/Sql", View),
    ("/stagger.v1.Analytics/GetScene", View),
    ("/stagger.v1.Analytics/Analyze", Operate),
    ("/stagger.v1.Analytics/SetScene", Operate),
    ("/stagger.v1.Gateway/Aim", Record),
    ("/stagger.v1.Gateway/Record", Append),
    ("/stagger.v1.Gateway/Play", View),
    ("/stagger.v1.Gateway/Export", View),
    ("/stagger.v1.Gateway/Probe", Operate),
    ("/stagger.v1.Gateway/HandOver", Join),
    ("/stagger.v1.Archive/Recall", View),
    ("/stagger.v1.Archive/Contents", Join),
    ("/stagger.v1.Checkup/Examine", Administer),
    (
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
        Describe,
    ),
    (
        "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
        Describe,
    ),
];

/// The entry of [`CALLS`] for `path`.
fn find(path: &str) -> Option<(&'static str, Right)> {
    CALLS.iter().copied().find(|&(call, _)| call == path)
}

/// `path` itself, if it is that of a known call.
pub fn known_call(path: &str) -> Option<&'static str> {
    find(path).map(|(call, _)| call)
}

/// The right that the call at `path` needs. A call that is not listed is for admins alone.
pub fn required_right(path: &str) -> Right {
    find(path).map_or(Administer, |(_, right)| right)
}
