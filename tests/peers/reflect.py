"""Asks a node for its health, its services and its status, knowing none of Stagger's messages."""

import os
import sys
from typing import Any

import grpc
from google.protobuf import descriptor_pool, message_factory
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)


class WithToken(grpc.StreamStreamClientInterceptor):
    def intercept_stream_stream(
        self, continuation: Any, client_call_details: Any, request_iterator: Any
    ) -> Any:
        return continuation(client_call_details._replace(metadata=METADATA), request_iterator)


METADATA = [("authorization", f"Bearer {os.environ['STAGGER_TOKEN']}")]
channel = grpc.insecure_channel(sys.argv[1])
stub: Any = health_pb2_grpc.HealthStub(channel)
health = stub.Check(health_pb2.HealthCheckRequest())
print("health", health_pb2.HealthCheckResponse.ServingStatus.Name(health.status))
try:
    ProtoReflectionDescriptorDatabase(channel).get_services()
except grpc.RpcError as error:
    print("without a token", error.code().name)

database = ProtoReflectionDescriptorDatabase(grpc.intercept_channel(channel, WithToken()))
print(*database.get_services())
method = (
    descriptor_pool.DescriptorPool(database)
    .FindServiceByName("stagger.v1.Scheduler")
    .methods_by_name["Status"]
)
reply = message_factory.GetMessageClass(method.output_type)
call: Any = channel.unary_unary(
    "/stagger.v1.Scheduler/Status", response_deserializer=reply.FromString
)
print("status", call(b"", metadata=METADATA).health)
