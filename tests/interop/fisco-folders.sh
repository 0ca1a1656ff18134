#!/usr/bin/env bash
# Writes two node folders and an SDK folder in one of the shapes that FISCO BCOS 2.x deploys.
#
# Usage: fisco-folders.sh LAYOUT DIR P2P_PORT0 CHANNEL_PORT0 P2P_PORT1 CHANNEL_PORT1
#
#   rsa-ca        2.0 to 2.4: RSA root and agency over secp256k1 nodes and SDK
#   secp256k1     2.5 to 2.8: secp256k1 throughout
#   rsa-channel   2.9 and later: secp256k1 between nodes, and a separate all-RSA Channel CA
#
# Roots, and the leaves under the Channel CA, are X.509 v1.
set -euo pipefail

layout=$1 dir=$2
p2p_ports=("$3" "$5") channel_ports=("$4" "$6")
case $layout in
  rsa-ca) ca_key=rsa version=2.4.0 rsa_channel=false ;;
  secp256k1) ca_key=secp256k1 version=2.8.0 rsa_channel=false ;;
  rsa-channel) ca_key=secp256k1 version=2.11.0 rsa_channel=true ;;
  *) echo "unknown layout $layout" >&2; exit 2 ;;
esac

# issue NAME KEY_TYPE CN OU ISSUER [EXTENSIONS] writes NAME.key and NAME.crt; v1 without extensions.
issue() {
  local name=$1 key_type=$2 subject="/CN=$3/O=fisco-bcos/OU=$4" issuer=$5 extensions=${6:-}
  local options=(-CA "$issuer.crt" -CAkey "$issuer.key")
  [[ $issuer != "$name" ]] || options=(-signkey "$name.key")
  [[ -z $extensions ]] || options+=(-extfile "$extensions.ext")
  case $key_type in
    rsa) openssl genpkey -quiet -algorithm RSA -pkeyopt rsa_keygen_bits:2048 ;;
    *) openssl genpkey -quiet -algorithm EC -pkeyopt "ec_paramgen_curve:$key_type" ;;
  esac >"$name.key"
  openssl req -new -key "$name.key" -subj "$subject" |
    openssl x509 -req -sha256 -days 36500 "${options[@]}" -out "$name.crt"
  if [[ -z $extensions && $(openssl x509 -in "$name.crt" -noout -text) != *"Version: 1 "* ]]; then
    echo "$(openssl version) does not write v1 certificates; use OpenSSL 3.0 or 3.1" >&2
    exit 1
  fi
}

write_config() {
  cat <<INI
[rpc]
    channel_listen_ip=127.0.0.1
    channel_listen_port=${channel_ports[$1]}
    jsonrpc_listen_ip=127.0.0.1
    jsonrpc_listen_port=8545
[p2p]
    listen_ip=127.0.0.1
    listen_port=${p2p_ports[$1]}
    ; the list includes this node
    node.0=127.0.0.1:${p2p_ports[0]}
    node.1=127.0.0.1:${p2p_ports[1]}

[certificate_blacklist]
    ;crl.0=

[certificate_whitelist]
    ;cal.0=

[group]
    group_data_path=data/
    group_config_path=conf/

[network_security]
    data_path=conf/
    key=node.key
    cert=node.crt
    ca_cert=ca.crt

[storage_security]
    enable=false
    key_manager_ip=
    key_manager_port=
    cipher_data_key=

[chain]
    id=1
    sm_crypto=false
    sm_crypto_channel=false
    rsa_crypto_channel=$rsa_channel

[compatibility]
    supported_version=$version

[log]
    enable=true
    log_path=./log
    level=info
INI
}

mkdir -p "$dir"/{cert,sdk,node0/conf,node1/conf}
cd "$dir/cert"
echo 'basicConstraints = CA:TRUE' >agency.ext
printf '%s\n' 'basicConstraints = CA:FALSE' \
  'keyUsage = nonRepudiation, digitalSignature, keyEncipherment' >leaf.ext
issue ca "$ca_key" chain chain ca
issue agency "$ca_key" agency agency ca agency

if $rsa_channel; then
  issue channel-ca rsa agency chain channel-ca
  issue sdk rsa FISCO-BCOS agency channel-ca
  cp channel-ca.crt ../sdk/ca.crt
  cp sdk.crt sdk.key ../sdk/
else
  issue sdk secp256k1 sdk sdk agency leaf
  cat sdk.crt agency.crt ca.crt >../sdk/sdk.crt
  cp ca.crt sdk.key ../sdk/
fi

for i in 0 1; do
  conf=../node$i/conf
  issue node secp256k1 "node$i" node agency leaf
  cat node.crt agency.crt ca.crt >"$conf/node.crt"
  cp ca.crt node.key "$conf/"
  # The node ID is the uncompressed point without its leading 04: the last 64 bytes of the DER.
  openssl pkey -in node.key -pubout -outform DER | tail -c 64 | od -An -v -tx1 | tr -d ' \n' >"$conf/node.nodeid"
  echo >>"$conf/node.nodeid"
  if $rsa_channel; then
    mkdir "$conf/channel_cert"
    issue "$conf/channel_cert/node" rsa FISCO-BCOS agency channel-ca
    cp channel-ca.crt "$conf/channel_cert/ca.crt"
  fi
  write_config "$i" >"../node$i/config.ini"
done
