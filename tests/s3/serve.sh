#!/usr/bin/env bash
# Runs SeaweedFS as an S3 server with the bucket `limpet`, on ADDRESS:8333 and with TLS on ADDRESS:8334. Its ports are
# fixed, so run it as the root of a network namespace. DIRECTORY must be outside /tmp. Its CA is DIRECTORY/ca.crt.
# Once the bucket exists, DIRECTORY/credentials holds the access key and the secret key, one on each line.
# Usage: tests/s3/serve.sh ADDRESS DIRECTORY
set -euo pipefail

# The parts of a server reach each other through sockets with fixed names in /tmp, so each server needs its own /tmp.
[ -n "${HAS_OWN_MOUNTS:-}" ] || HAS_OWN_MOUNTS=1 exec unshare --mount "$0" "$@"
# The program is opened first, in case it lies under /tmp itself.
exec 3<"$(dirname "$0")/../../.tools/bin/weed"
weed=/dev/fd/3
mount -t tmpfs tmpfs /tmp

address=$1
mkdir -p "$2"
cd "$2"

secret=$(od -An -N16 -tx1 /dev/urandom | tr -d ' ')
cat >identities.json <<JSON
{"identities": [{
  "name": "test",
  "credentials": [{"accessKey": "test", "secretKey": "$secret"}],
  "actions": ["Admin", "Read", "Write", "List"]
}]}
JSON

new_certificate() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "$@" 2>/dev/null; }
new_certificate -subj /CN=ca -keyout ca.key -out ca.crt
new_certificate -subj /CN=s3 -keyout tls.key -out tls.crt -CA ca.crt -CAkey ca.key \
  -addext "subjectAltName=IP:$address" -addext basicConstraints=CA:FALSE

is_listening() { (: <"/dev/tcp/$address/$1") 2>/dev/null; }
shell() { timeout 20 "$weed" shell -master=127.0.0.1:9333 <<<"$1" 2>&1; }

create_bucket() {
  for _ in {1..60}; do
    if is_listening 8333 && is_listening 8334 && shell 's3.bucket.create -name limpet' | grep -qi 'created bucket'; then
      printf 'test\n%s\n' "$secret" >credentials.partial
      mv credentials.partial credentials
      return
    fi
    kill -0 $$ || return
    sleep 1
  done
}
create_bucket &

# The first large object waits about 15 s, while the master gives its volume servers time to join.
exec "$weed" server -dir=. -ip=127.0.0.1 -master.peers=none -master.telemetry=false -master.volumeSizeLimitMB=1024 \
  -volume.port=9380 -volume.max=30 -filer.localSocket=filer.sock \
  -s3 -s3.ip.bind="$address" -s3.config=identities.json -s3.localSocket=s3.sock -s3.port.iceberg=0 \
  -s3.port.https=8334 -s3.cert.file=tls.crt -s3.key.file=tls.key
