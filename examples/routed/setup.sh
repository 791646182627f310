#!/bin/sh
# Prepares the kernel of a PE or a P router whose uplinks are up0 and up1.
# Takes FRR's loopback address and, on a PE, vccvd's.
set -eu
for address in "$@"; do
    ip address add "$address/32" dev lo
done
echo 1 > /proc/sys/net/ipv4/ip_forward
echo 100000 > /proc/sys/net/mpls/platform_labels
echo 1 > /proc/sys/net/mpls/conf/up0/input
echo 1 > /proc/sys/net/mpls/conf/up1/input
