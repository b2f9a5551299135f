#!/bin/sh
# Makes these files with OpenSSL 3.0, as people do by hand. They protect nothing.
set -eu
cd "$(dirname "$0")"
DAYS=36500
NAMES='subjectAltName=DNS:api.test,IP:127.0.0.1,IP:::1'

# NAME KEY ISSUER COMMON-NAME [EXTENSIONS]. Without extensions, the certificate has version 1.
issue() {
  signer="-CA $3.crt -CAkey $3.key"
  [ "$3" = self ] && signer="-signkey $2.key"
  printf '%b\n' "${5:-}" > extensions
  openssl req -new -key "$2.key" -subj "/CN=$4" |
    openssl x509 -req $signer -days $DAYS ${5:+-extfile extensions} -out "$1.crt"
  rm extensions
}

# These begin with a block of parameters, and are in SEC1.
for name in ca old-ca impostor limited-ca intermediate server sec1; do
  openssl ecparam -name prime256v1 -genkey -out $name.key
done
openssl genrsa -traditional -out pkcs1.key 2048
openssl pkey -in pkcs1.key -out pkcs8.key
openssl pkey -in sec1.key -aes128 -passout pass:secret -out encrypted.key
openssl genpkey -algorithm ed25519 -out ed25519.key
openssl ecparam -name secp521r1 -genkey -noout -out p521.key

CA='basicConstraints=critical,CA:TRUE'
issue ca ca self ca "$CA"
issue old-ca old-ca self old-ca
issue impostor impostor self ca "$CA"
issue limited-ca limited-ca self limited-ca "$CA\nnameConstraints=permitted;DNS:other.test"
issue intermediate intermediate ca intermediate "$CA"

issue server server ca server "$NAMES"
issue server-of-old-ca server old-ca server "$NAMES"
issue server-of-intermediate server intermediate server "$NAMES"
issue server-self-signed server self server "$CA\n$NAMES"
issue server-marked-ca server ca server "$CA\n$NAMES"
issue server-v1 server ca api.test
issue server-by-name server ca other.test 'subjectAltName=DNS:api.test'
issue server-v1-of-impostor server impostor api.test
issue server-v1-of-limited-ca server limited-ca api.test
issue server-unnamed-of-limited-ca server limited-ca api.test 'basicConstraints=CA:FALSE'
issue server-for-clients server ca api.test "$CA\n$NAMES\nextendedKeyUsage=clientAuth"
issue server-critical server ca api.test "$CA\n$NAMES\n1.2.3.4=critical,DER:0500"

for name in pkcs1 sec1 ed25519; do
  issue $name $name ca $name
done
issue client-of-intermediate sec1 intermediate client 'extendedKeyUsage=clientAuth'

DAYS=-1
issue server-v1-expired server ca api.test
issue server-self-signed-expired server self server "$CA\n$NAMES"
rm ca.key old-ca.key impostor.key limited-ca.key intermediate.key impostor.crt
