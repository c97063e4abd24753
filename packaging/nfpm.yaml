# The Debian and RPM packages. packaging/release lays the files out in $STAGED, and runs nfpm.
name: avidp2p
version: ${VERSION}
arch: ${ARCH}
maintainer: The avidp2p project
homepage: https://github.com/avidp2p/avidp2p
section: net
priority: optional
description: |-
  peer-to-peer storage that tolerates failed and lying nodes
  avidp2p codes data into verifiable shares and spreads them over a swarm of
  machines, fewer than a third of which may fail or lie. One program is the
  storage node, the HTTP and S3 gateway, and the command line.

contents:
  - {src: "${STAGED}/avidp2p", dst: /usr/bin/avidp2p, expand: true, file_info: {mode: 0755}}
  - {src: "${STAGED}/manual", dst: /usr/share/doc/avidp2p, expand: true, type: tree}
  - {src: "${STAGED}/avidp2p.service", dst: /lib/systemd/system/avidp2p.service, expand: true, packager: deb}
  - {src: "${STAGED}/avidp2p.service", dst: /usr/lib/systemd/system/avidp2p.service, expand: true, packager: rpm}
  - {src: "${STAGED}/bash", dst: /usr/share/bash-completion/completions/avidp2p, expand: true}
  - {src: "${STAGED}/zsh", dst: /usr/share/zsh/vendor-completions/_avidp2p, expand: true, packager: deb}
  - {src: "${STAGED}/zsh", dst: /usr/share/zsh/site-functions/_avidp2p, expand: true, packager: rpm}
  - {src: "${STAGED}/fish", dst: /usr/share/fish/vendor_completions.d/avidp2p.fish, expand: true}

scripts:
  postinstall: packaging/scripts/postinst
  preremove: packaging/scripts/prerm
  postremove: packaging/scripts/postrm

overrides:
  deb: {depends: [passwd]}
  rpm: {depends: [shadow-utils]}
rpm:
  buildhost: localhost # or the bytes would depend on the machine
