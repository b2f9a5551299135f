# Adds firesteel to a stock Spark image. Only allocator and shuffle plugins, and `serve`, need it.
#
#   cargo xtask dist
#   docker build --build-arg SPARK_IMAGE=apache/spark:4.3.0 -t spark-firesteel:4.3.0 .
#
# Build the archive on a system whose glibc is no newer than the image's.
ARG SPARK_IMAGE=apache/spark:4.3.0
FROM ${SPARK_IMAGE}

ADD --chown=0:0 dist/firesteel-*-linux.tar.gz /opt/

USER root
RUN ln -s /opt/firesteel/firesteel.jar /opt/spark/jars/firesteel.jar \
    && /opt/firesteel/firesteel plugins list
USER 185

# Copy your own plugin libraries to this directory.
ENV FIRESTEEL_PLUGIN_PATH=/opt/firesteel/plugins
