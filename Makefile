# Each target first installs what it needs and does not find.

export PATH := $(CURDIR)/target/peers/bin:$(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin

# The tests and benchmarks mount as root and as other users. Only the finished programs
# run under sudo, so nothing in target/ comes to belong to root.
ifneq ($(shell id -u),0)
AS_ROOT := --config 'target."cfg(unix)".runner = ["sudo", "env", "PATH=$(PATH)"]'
endif

.PHONY: build demo test lint bench

build:
	tools/setup.sh build
	cargo build --locked --release

demo:
	tools/setup.sh demo
	cargo build --locked --release --features dev-tools
	tools/demo.sh target/release

test:
	tools/setup.sh test
	cargo $(AS_ROOT) test --locked

lint:
	tools/setup.sh lint
	cargo fmt --check
	cargo clippy --locked --all-targets -- --deny warnings
	cargo clippy --locked -- --deny warnings
	shellcheck .ci/run tools/*.sh

# `make bench ONLY="hits cold"` runs some sections of the comparison alone.
bench:
	tools/setup.sh bench
	cargo $(AS_ROOT) bench --locked --bench compare -- $(ONLY)
	$(if $(ONLY),,cargo bench --locked --bench eviction)
